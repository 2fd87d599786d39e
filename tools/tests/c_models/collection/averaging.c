/* Cells of a torus give shares of what they hold to all their neighbours, and so hold alike on average. */
#include "options.h"

enum { SHARE, GIFT };
struct cell { struct rng_t generator; double held, area, since; };

static void handle(lp_id_t me, simtime_t now, unsigned type, const void *content, unsigned size, void *state) {
    struct cell *cell = state;
    if (type == LP_FINI) return (void)printf("%g\n", cell->area / cell->since);
    if (type == LP_INIT) {
        SetState(cell = rs_calloc(1, sizeof *cell));
        initialize_stream((unsigned)me, &cell->generator);
        cell->held = RandomRange(&cell->generator, 0, 9) + Zipf(&cell->generator, 1.5, 50);
    }
    cell->area += cell->held * (now - cell->since), cell->since = now;
    if (type == GIFT) return (void)(cell->held += *(const double *)content);
    lp_id_t neighbours[4];
    GetAllReceivers(topology, me, neighbours);
    double share = cell->held * Random(&cell->generator) / 8;
    for (int place = 0; place < 4; place++) ScheduleNewEvent(neighbours[place], now + 0.1, GIFT, &share, sizeof share);
    cell->held -= 4 * share;
    ScheduleNewEvent(me, now + Poisson(&cell->generator), SHARE, NULL, 0);
}

int main(int count, char **words) {
    read_options(count, words);
    topology = vInitializeTopology(TOPOLOGY_TORUS, 2, side, side);
    return run();
}
