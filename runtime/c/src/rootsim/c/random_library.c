/* ROOT-Sim's random library, seeded by the run. */
#include "distributions.h"

#include "ROOT-Sim/random.h"

/* SplitMix64. */
static uint64_t next_mixed(uint64_t *counter) {
    uint64_t bits = *counter += 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

static inline uint64_t rotated(uint64_t bits, int by) { return bits << by | bits >> (64 - by); }

/* Blackman and Vigna's xoshiro256++. */
static inline uint64_t random_bits(struct rng_t *generator) {
    if (!generator) return ENGINE->random();
    uint64_t *word = generator->state, a = word[0], b = word[1], c = word[2] ^ a, d = word[3] ^ b;
    uint64_t bits = rotated(a + word[3], 23) + a;
    word[0] = a ^ d, word[1] = b ^ c, word[2] = c ^ b << 17, word[3] = rotated(d, 45);
    return bits;
}

static void seed_stream(uint64_t stream, struct rng_t *generator) {
    uint64_t seed = tickwarp_model.seed, counter = next_mixed(&seed) ^ next_mixed(&stream);
    for (int word = 0; word < 4; word++) generator->state[word] = next_mixed(&counter);
}

WEAK void initialize_stream(unsigned stream, struct rng_t *generator) { seed_stream(stream, generator); }

WEAK uint64_t RandomU64(struct rng_t *generator) { return random_bits(generator); }

WEAK double Random(struct rng_t *generator) { return uniform(generator); }

WEAK int RandomRange(struct rng_t *generator, int least, int most) { return between(generator, least, most); }

WEAK int RandomRangeNonUniform(struct rng_t *generator, int mask, int least, int most) {
    return non_uniform(generator, mask, least, most);
}

WEAK double Normal(struct rng_t *generator) { return normal(generator); }

WEAK double Gamma(struct rng_t *generator, unsigned order) { return order ? erlang(generator, order) : 0; }

WEAK double Poisson(struct rng_t *generator) { return -log(uniform(generator)); }

WEAK unsigned Zipf(struct rng_t *generator, double skew, unsigned most) { return (unsigned)zipf(generator, skew, most); }

/* A uniform draw for the topology library: the LP's, or in main one of a stream that no model can name. */
static double draw_for_topology(void) {
    static struct rng_t of_main;
    if (phase() != OUTSIDE) return uniform(NULL);
    if (!(of_main.state[0] | of_main.state[1])) seed_stream(UINT64_MAX, &of_main);
    return uniform(&of_main);
}
