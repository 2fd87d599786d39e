/* A closed network of queues, on a graph whose flows balance: all stations serve alike in the long run. */
#include "options.h"

enum { ARRIVE, LEAVE };
struct station { struct rng_t generator; unsigned long jobs, served; };

static void handle(lp_id_t me, simtime_t now, unsigned type, const void *content, unsigned size, void *state) {
    struct station *station = state;
    if (type == LP_FINI) return (void)printf("%lu\n", station->served);
    if (type == LP_INIT) {
        SetState(station = rs_calloc(1, sizeof *station));
        initialize_stream((unsigned)me, &station->generator);
    }
    if (type == LEAVE) ScheduleNewEvent(GetReceiver(topology, me, DIRECTION_RANDOM), now, ARRIVE, NULL, 0), station->served++;
    if (type == LEAVE ? --station->jobs > 0 : station->jobs++ == 0)
        ScheduleNewEvent(me, now + Expent(&station->generator, 0.5), LEAVE, NULL, 0);
}

int main(int count, char **words) {
    read_options(count, words);
    topology = InitializeTopology(TOPOLOGY_GRAPH, side * side);
    for (lp_id_t from = 0; from < side * side; from++) {
        AddTopologyLink(topology, from, (from + 1) % (side * side), 0.8);
        AddTopologyLink(topology, from, (from + side) % (side * side), 0.2);
    }
    return run();
}
