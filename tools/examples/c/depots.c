/*
 * Depots pass parcels round, for the interface of ROOT-Sim/core 3.
 *
 *     tickwarp cc depots.c -o depots
 *     TICKWARP_FLAGS='--workers 2' ./depots [DEPOTS [DELIVERIES]]
 *
 * A parcel's label grows at each depot, so events have many sizes. The run ends once every depot has
 * delivered its share.
 */
#include <ROOT-Sim.h>

#include <inttypes.h>
#include <math.h>
#include <string.h>

enum { ARRIVAL, DEPARTURE };

#define PARCELS_EACH 4
#define MOST_STOPS 40

struct parcel {
    struct parcel *next;
    unsigned stops;
    uint32_t route[];
};

struct depot {
    uint64_t random;
    uint64_t delivered, stops_of_delivered;
    struct parcel *first, **end;
};

/* Set before the run, and only read by handlers. */
static lp_id_t depots = 64;
static uint64_t share = 2000;

/* Added up in LP_FINI, which runs for one LP at a time. */
static uint64_t delivered, stops;

/* The generator is part of the state, and so is rolled back with it. */
static double uniform(struct depot *depot) {
    depot->random = depot->random * 6364136223846793005u + 1442695040888963407u;
    return ((double)(depot->random >> 12) + 0.5) * 0x1p-52;
}

static void arrive(lp_id_t me, simtime_t now, struct depot *depot, const void *route, unsigned size) {
    unsigned earlier = size / sizeof(uint32_t);
    if (earlier == MOST_STOPS || uniform(depot) < 0.1) {
        depot->delivered++;
        depot->stops_of_delivered += earlier;
        if (depot->delivered == share && me < 3) printf("depot %" PRIu64 " is done at %.3f\n", me, now);
        /* A new parcel takes its place. */
        earlier = 0;
    }
    struct parcel *parcel = rs_malloc(sizeof *parcel + (earlier + 1) * sizeof(uint32_t));
    memcpy(parcel->route, route, earlier * sizeof(uint32_t));
    parcel->route[earlier] = (uint32_t)me;
    parcel->stops = earlier + 1;
    parcel->next = NULL;
    if (!depot->first) ScheduleNewEvent(me, now - log(uniform(depot)), DEPARTURE, NULL, 0);
    *depot->end = parcel;
    depot->end = &parcel->next;
}

static void depart(lp_id_t me, simtime_t now, struct depot *depot) {
    struct parcel *parcel = depot->first;
    lp_id_t to = (lp_id_t)(uniform(depot) * (double)depots);
    ScheduleNewEvent(to, now - 2 * log(uniform(depot)), ARRIVAL, parcel->route, parcel->stops * sizeof(uint32_t));
    depot->first = parcel->next;
    rs_free(parcel);
    if (depot->first)
        ScheduleNewEvent(me, now - log(uniform(depot)), DEPARTURE, NULL, 0);
    else
        depot->end = &depot->first;
}

static void handle(lp_id_t me, simtime_t now, unsigned type, const void *content, unsigned size, void *state) {
    struct depot *depot = state;
    switch (type) {
    case LP_INIT:
        depot = rs_calloc(1, sizeof *depot);
        depot->random = (me + 1) * 0x9e3779b97f4a7c15u;
        depot->end = &depot->first;
        SetState(depot);
        for (int parcel = 0; parcel < PARCELS_EACH; parcel++) ScheduleNewEvent(me, uniform(depot), ARRIVAL, NULL, 0);
        break;
    case ARRIVAL:
        arrive(me, now, depot, content, size);
        break;
    case DEPARTURE:
        depart(me, now, depot);
        break;
    case LP_FINI:
        delivered += depot->delivered;
        stops += depot->stops_of_delivered;
        if (me + 1 == depots) printf("%" PRIu64 " parcels, %.3f stops each\n", delivered, (double)stops / (double)delivered);
        break;
    }
}

static bool can_end(lp_id_t me, const void *state) {
    (void)me;
    return ((const struct depot *)state)->delivered >= share;
}

int main(int count, char **words) {
    if (count > 1) depots = strtoull(words[1], NULL, 10);
    if (count > 2) share = strtoull(words[2], NULL, 10);
    struct simulation_configuration configuration = {.lps = depots, .dispatcher = handle, .committed = can_end};
    return RootsimInit(&configuration) == 0 ? RootsimRun() : 2;
}
