/* The random functions of the interface of 2016, and the C library's. None keeps a state of its own. */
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

/* The C library's generators are shared by all LPs, and cannot be rolled back. */
#define DRAW(type, name, value) \
    type __real_##name(void);   \
    type __wrap_##name(void) { return phase() == OUTSIDE ? __real_##name() : (type)(value); }
DRAW(int, rand, ENGINE->random() >> 33)
DRAW(long, random, ENGINE->random() >> 33)
DRAW(long, lrand48, ENGINE->random() >> 33)
DRAW(long, mrand48, (int32_t)ENGINE->random())
DRAW(double, drand48, uniform(NULL))

#define SEED(type, name)          \
    void __real_##name(type seed); \
    void __wrap_##name(type seed) { if (phase() == OUTSIDE) __real_##name(seed); }
SEED(unsigned, srand)
SEED(unsigned, srandom)
SEED(long, srand48)
