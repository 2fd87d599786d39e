/* The distributions of both random interfaces. A `generator` of NULL is the running LP's own. */
#pragma once
#include "bridge.h"

#include <math.h>

struct rng_t;
static inline uint64_t random_bits(struct rng_t *generator);

static inline double uniform(struct rng_t *generator) { return in_unit_interval(random_bits(generator)); }

static inline int between(struct rng_t *generator, int least, int most) {
    return (int)(least + floor(uniform(generator) * ((double)most - least + 1)));
}

/* TPC-C's NURand. */
static inline int non_uniform(struct rng_t *generator, int mask, int least, int most) {
    int bits = between(generator, 0, mask);
    return (bits | between(generator, least, most)) % (most - least + 1) + least;
}

/* The Box-Muller transform. */
static inline double normal(struct rng_t *generator) {
    double radius = sqrt(-2 * log(uniform(generator)));
    return radius * cos(2 * M_PI * uniform(generator));
}

/* Marsaglia and Tsang's method, for an order of 1 or more. */
static inline double erlang(struct rng_t *generator, double order) {
    for (double shift = order - 1.0 / 3;;) {
        double deviate = normal(generator), root = 1 + deviate / sqrt(9 * shift), cube = root * root * root;
        if (root > 0 && log(uniform(generator)) < deviate * deviate / 2 + shift * (1 - cube + log(cube))) return shift * cube;
    }
}

/* By rejection, under a curve that is 1 up to 1 and x to the power -skew from there. */
static inline double zipf(struct rng_t *generator, double skew, double most) {
    if (!(skew >= 0) || most < 1) tickwarp_fail("Zipf needs a skew of 0 or more and a limit of 1 or more");
    double rest = 1 - skew, area = 1 + (rest == 0 ? log(most) : expm1(rest * log(most)) / rest);
    for (;;) {
        double share = uniform(generator) * area - 1;
        if (share < 0) return 1;
        double x = exp(rest == 0 ? share : log1p(rest * share) / rest), rank = floor(x) + 1;
        if (rank <= most && uniform(generator) < pow(x / rank, skew)) return rank;
    }
}
