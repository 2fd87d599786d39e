/* The interface of ROOT-Sim's random library, as tickwarp serves it. See docs/c-models.md. */
/* `tickwarp cc` defines this for a model that has a library of its own under this name. */
#if defined(TICKWARP_OWN_RANDOM) && __has_include_next(<ROOT-Sim/random.h>)
#include_next <ROOT-Sim/random.h>
#elif !defined(TICKWARP_ROOT_SIM_RANDOM_H)
#define TICKWARP_ROOT_SIM_RANDOM_H

#include <stdint.h>

/* The interface of 2016 has functions of the same names, so these are linked under others. */
#define TICKWARP_LIBRARY(name) __asm__("tickwarp_library_" #name)

/* A generator. Keep it in the LP's state. */
struct rng_t {
    uint64_t state[4];
};

/* The draws depend only on `stream` and on --seed. */
void initialize_stream(unsigned stream, struct rng_t *generator) TICKWARP_LIBRARY(initialize_stream);

uint64_t RandomU64(struct rng_t *generator) TICKWARP_LIBRARY(RandomU64);
/* Above 0 and below 1. */
double Random(struct rng_t *generator) TICKWARP_LIBRARY(Random);
int RandomRange(struct rng_t *generator, int least, int most) TICKWARP_LIBRARY(RandomRange);
int RandomRangeNonUniform(struct rng_t *generator, int mask, int least, int most) TICKWARP_LIBRARY(RandomRangeNonUniform);
double Normal(struct rng_t *generator) TICKWARP_LIBRARY(Normal);
double Gamma(struct rng_t *generator, unsigned order) TICKWARP_LIBRARY(Gamma);
/* The wait for an event of a process of rate 1. */
double Poisson(struct rng_t *generator) TICKWARP_LIBRARY(Poisson);
unsigned Zipf(struct rng_t *generator, double skew, unsigned most) TICKWARP_LIBRARY(Zipf);

#define Expent(generator, mean) ((mean) * Poisson(generator))

#endif
