/* Prints a line for each distribution of the random library, and for each region of each topology. */
#include <ROOT-Sim/random.h>
#include <ROOT-Sim/topology.h>
#include <ROOT-Sim.h>

enum { DRAWS = 60000 };

#define MOMENTS(name, draw)                                          \
    {                                                                \
        double sum = 0, squares = 0;                                 \
        for (int count = 0; count < DRAWS; count++) {                \
            double value = draw;                                     \
            sum += value, squares += value * value;                  \
        }                                                            \
        printf(name " %g %g\n", sum / DRAWS, squares / DRAWS);       \
    }

/* Its neighbours in the eight directions, and then each that it has, with its share of the random ones. */
static void describe(const char *name, struct topology *topology, bool has_directions) {
    for (lp_id_t from = 0, all[8]; from < CountRegions(topology); from++) {
        unsigned hits[16] = {0};
        printf("%s%d", name, (int)from);
        for (int way = 0; has_directions && way < DIRECTION_RANDOM; way++) printf(" %d", (int)GetReceiver(topology, from, way));
        lp_id_t count = CountDirections(topology, from);
        for (int draw = 0; count && draw < DRAWS; draw++) hits[GetReceiver(topology, from, DIRECTION_RANDOM)]++;
        GetAllReceivers(topology, from, all);
        for (lp_id_t place = 0; place < count; place++)
            printf(" %d %g", IsNeighbor(topology, from, all[place]) ? (int)all[place] : -1, hits[all[place]] / (double)DRAWS);
        puts("");
    }
}

int main(void) {
    struct rng_t one, other;
    initialize_stream(1, &one), initialize_stream(2, &other);
    MOMENTS("uniform", Random(&one))
    MOMENTS("product", Random(&one) * Random(&other))
    MOMENTS("bits", __builtin_popcountll(RandomU64(&one)))
    MOMENTS("range", RandomRange(&one, -1, 2))
    MOMENTS("skewed", RandomRangeNonUniform(&one, 1, 0, 1))
    MOMENTS("expent", Expent(&one, 1 + 1))
    MOMENTS("normal", Normal(&one))
    MOMENTS("gamma", Gamma(&one, 7))
    MOMENTS("zipf", Zipf(&one, 1, 3))
    describe("hexagon", InitializeTopology(TOPOLOGY_HEXAGON, 3, 4), true);
    describe("square", InitializeTopology(TOPOLOGY_SQUARE, 3, 4), true);
    describe("torus", InitializeTopology(TOPOLOGY_TORUS, 3, 4), true);
    describe("ring", InitializeTopology(TOPOLOGY_RING, 4), true);
    describe("bidring", InitializeTopology(TOPOLOGY_BIDRING, 4), true);
    describe("star", InitializeTopology(TOPOLOGY_STAR, 4), false);
    describe("mesh", InitializeTopology(TOPOLOGY_FCMESH, 4), false);
    struct topology *graph = InitializeTopology(TOPOLOGY_GRAPH, 3);
    AddTopologyLink(graph, 0, 2, 0.9), AddTopologyLink(graph, 0, 1, 0.2), AddTopologyLink(graph, 0, 2, 0.6), AddTopologyLink(graph, 1, 2, 1);
    describe("graph", graph, false);
    NormalizeLinkProbabilities(graph);
    describe("even", graph, false);
    lp_id_t sources[2];
    GetAllSources(graph, 2, sources), SetTopologyLinkData(graph, 1, 2, &one);
    printf("sources %d %d %d %d\n", (int)CountSources(graph, 2), (int)sources[0], (int)sources[1], GetTopologyLinkData(graph, 1, 2) == &one);
    printf("refused %d %d %d\n", !InitializeTopology(TOPOLOGY_TORUS, 3), !AddTopologyLink(graph, 0, 3, 1), !IsNeighbor(graph, 2, 0));
}
