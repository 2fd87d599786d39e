/* The random functions of the interface of 2016. None keeps a state of its own. */
#include "distributions.h"

static inline uint64_t random_bits(struct rng_t *generator) { return ENGINE->random(); }

WEAK double Random(void) { return uniform(NULL); }

WEAK int RandomRange(int least, int most) { return between(NULL, least, most); }

WEAK int RandomRangeNonUniform(int mask, int least, int most) { return non_uniform(NULL, mask, least, most); }

WEAK double Expent(double mean) {
    if (mean < 0) tickwarp_fail("Expent was given the negative mean %g", mean);
    return -mean * log(uniform(NULL));
}

WEAK double Poisson(void) { return -log(uniform(NULL)); }

WEAK double Normal(void) { return normal(NULL); }

WEAK double Gamma(int order) { return erlang(NULL, order < 1 ? 1 : order); }

WEAK int Zipf(double skew, int most) { return (int)zipf(NULL, skew, most); }
