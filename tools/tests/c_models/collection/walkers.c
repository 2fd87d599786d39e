/* Walkers on hexagons. In the long run a cell's visits are in proportion to its neighbours. */
#include "options.h"

struct cell { struct rng_t generator; unsigned long visits; };

static void handle(lp_id_t me, simtime_t now, unsigned type, const void *content, unsigned size, void *state) {
    struct cell *cell = state;
    if (type == LP_FINI) return (void)printf("%g\n", (double)cell->visits / (double)CountDirections(topology, me));
    if (type == LP_INIT) {
        SetState(cell = rs_calloc(1, sizeof *cell));
        initialize_stream((unsigned)me, &cell->generator);
    }
    cell->visits++;
    ScheduleNewEvent(GetReceiver(topology, me, DIRECTION_RANDOM), now + Gamma(&cell->generator, 3) / 3, 1, NULL, 0);
}

int main(int count, char **words) {
    read_options(count, words);
    topology = InitializeTopology(TOPOLOGY_HEXAGON, side, side + 1);
    return run();
}
