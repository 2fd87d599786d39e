/*
 * Calls in a grid of radio cells, for the interface of 2016.
 *
 *     tickwarp cc cells.c -o cells
 *     ./cells --lps 64 channels 20 load 18 calls 5000
 *
 * A call that finds no free channel is lost. With `moves 0`, each cell is Erlang's loss system.
 */
#include <ROOT-Sim.h>

enum { NEW_CALL = INIT + 1, HANDOVER, RELEASE };

struct call {
    struct call *next;
    simtime_t end;
    unsigned number;
};

struct cell {
    struct call *calls;
    unsigned busy, offered, lost, numbers;
    double interference;
};

/* INIT may set globals. Events may only read them. */
static int channels = 20, wanted_calls = 5000, work = 0;
static double load = 18, moves = 0.5;

static void read_parameters(void *words) {
    if (IsParameterPresent(words, "channels")) channels = GetParameterInt(words, "channels");
    if (IsParameterPresent(words, "calls")) wanted_calls = GetParameterInt(words, "calls");
    if (IsParameterPresent(words, "work")) work = GetParameterInt(words, "work");
    if (IsParameterPresent(words, "load")) load = GetParameterDouble(words, "load");
    if (IsParameterPresent(words, "moves")) moves = GetParameterDouble(words, "moves");
}

/* Returns false if no channel is free. */
static bool admit(unsigned me, simtime_t now, struct cell *cell, simtime_t end) {
    if (cell->busy == (unsigned)channels) return false;
    struct call *call = malloc(sizeof *call);
    *call = (struct call){cell->calls, end, cell->numbers++};
    cell->calls = call;
    cell->busy++;
    for (int round = 0; round < work; round++) cell->interference = cell->interference / 2 + 1 / (1 + cell->interference + cell->busy);
    simtime_t leaving = moves > 0 ? now + Expent(1 / moves) : end;
    ScheduleNewEvent(me, leaving < end ? leaving : end, RELEASE, &call->number, sizeof call->number);
    return true;
}

static void release(simtime_t now, struct cell *cell, unsigned number) {
    struct call **link = &cell->calls;
    while ((*link)->number != number) link = &(*link)->next;
    struct call *call = *link;
    if (call->end > now) ScheduleNewEvent(FindReceiver(TOPOLOGY_HEXAGON), now, HANDOVER, &call->end, sizeof call->end);
    *link = call->next;
    free(call);
    cell->busy--;
}

void ProcessEvent(unsigned me, simtime_t now, int type, void *content, unsigned size, struct cell *cell) {
    (void)size;
    switch (type) {
    case INIT:
        read_parameters(content);
        SetState(calloc(1, sizeof *cell));
        ScheduleNewEvent(me, Expent(1 / load), NEW_CALL, NULL, 0);
        break;
    case NEW_CALL:
        cell->lost += !admit(me, now, cell, now + Expent(1));
        if (++cell->offered == (unsigned)wanted_calls) printf("cell %u lost %.4f\n", me, (double)cell->lost / cell->offered);
        ScheduleNewEvent(me, now + Expent(1 / load), NEW_CALL, NULL, 0);
        break;
    case HANDOVER:
        admit(me, now, cell, *(simtime_t *)content);
        break;
    case RELEASE:
        release(now, cell, *(unsigned *)content);
        break;
    }
}

bool OnGVT(unsigned me, struct cell *cell) {
    (void)me;
    return cell->offered >= (unsigned)wanted_calls;
}
