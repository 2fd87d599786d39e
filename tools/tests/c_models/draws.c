/* Prints what the random and the topology functions give, as lines of a name and numbers. */
#include <ROOT-Sim.h>

#define DRAWS 200000

#define MOMENTS(name, draw)                                \
    do {                                                   \
        double sum = 0, squares = 0;                       \
        for (int nth = 0; nth < DRAWS; nth++) {            \
            double value = draw;                           \
            sum += value, squares += value * value;        \
        }                                                  \
        sum /= DRAWS;                                      \
        printf("%s %g %g\n", name, sum, squares / DRAWS - sum * sum); \
    } while (0)

void ProcessEvent(unsigned me, simtime_t now, int type, void *content, unsigned size, void *state) {
    if (me == 0) {
        MOMENTS("Random", Random());
        MOMENTS("RandomRange", RandomRange(-2, 3));
        MOMENTS("NonUniform", RandomRangeNonUniform(1, 0, 1));
        MOMENTS("Expent", Expent(3));
        MOMENTS("Poisson", Poisson());
        MOMENTS("Normal", Normal() + 2);
        MOMENTS("Gamma1", Gamma(1));
        MOMENTS("Gamma9", Gamma(9));
        MOMENTS("Zipf1", Zipf(1, 3));
        MOMENTS("Zipf2", Zipf(2, 3));
        MOMENTS("drand48", drand48());
        MOMENTS("rand", rand() / (double)RAND_MAX);
    }
    for (int topology = TOPOLOGY_HEXAGON; topology <= TOPOLOGY_TORUS; topology++) {
        unsigned found = 0;
        for (int nth = 0; nth < 1000; nth++) found |= 1u << FindReceiver(topology);
        printf("found-%d-%u", topology, me);
        for (unsigned lp = 0; lp < n_prc_tot; lp++)
            if (found >> lp & 1) printf(" %u", lp);
        printf("\nget-%d-%u", topology, me);
        for (int direction = DIRECTION_N; direction <= DIRECTION_NE; direction++) printf(" %d", GetReceiver(topology, direction));
        printf("\n");
    }
}

bool OnGVT(unsigned me, void *state) { return false; }
