/* The C library's generators are shared by all LPs, and cannot be rolled back. So a handler draws from its LP's. */
#include "engine.h"

#define DRAW(type, name, value) \
    type __real_##name(void);   \
    type __wrap_##name(void) { return phase() == OUTSIDE ? __real_##name() : (type)(value); }
DRAW(int, rand, ENGINE->random() >> 33)
DRAW(long, random, ENGINE->random() >> 33)
DRAW(long, lrand48, ENGINE->random() >> 33)
DRAW(long, mrand48, (int32_t)ENGINE->random())
DRAW(double, drand48, in_unit_interval(ENGINE->random()))

#define SEED(type, name)          \
    void __real_##name(type seed); \
    void __wrap_##name(type seed) { if (phase() == OUTSIDE) __real_##name(seed); }
SEED(unsigned, srand)
SEED(unsigned, srandom)
SEED(long, srand48)
