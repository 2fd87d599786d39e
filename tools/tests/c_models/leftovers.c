/*
 * In each round LP 1 runs ahead of LP 0, and is cut off with a file open and a sum on the x87 stack.
 * Nothing of that may reach the events that commit, which also need the process's rounding mode.
 */
#include <ROOT-Sim.h>

#include <fenv.h>
#include <unistd.h>

enum { SLOW, SPARE, DARE };

struct state { double spared_at; long double sum; double third; int *nowhere; };

static int by_size(const void *one, const void *other) { return *(const int *)one - *(const int *)other; }

static void handle(lp_id_t me, simtime_t now, unsigned type, const void *content, unsigned size, void *pointer) {
    struct state *state = pointer;
    if (type == LP_INIT) {
        SetState(calloc(1, sizeof *state));
        ScheduleNewEvent(me, 1 + (double)me / 2, me ? DARE : SLOW, NULL, 0);
    } else if (type == LP_FINI) {
        if (me) printf("%Lf %a\n", state->sum, state->third);
    } else if (type == SLOW) {
        usleep(1500);
        ScheduleNewEvent(1, now + 0.25, SPARE, NULL, 0);
        ScheduleNewEvent(0, now + 1, SLOW, NULL, 0);
    } else if (type == SPARE) {
        state->spared_at = now;
    } else {
        FILE *file = fopen("model", "r");
        int numbers[400], turn = (int)now;
        for (int nth = 0; nth < 400; nth++) numbers[nth] = (nth * 7 + turn) % 400;
        qsort(numbers, 400, sizeof *numbers, by_size);
        for (int nth = 0; nth < 400; nth++) if (numbers[nth] != nth) abort();
        if (state->spared_at < now - 0.5 && turn % 2) for (volatile int spin = 0;;) spin++;
        int *volatile factor = state->spared_at < now - 0.5 ? state->nowhere : &turn;
        state->sum = state->sum / 3 + state->sum * state->sum / 1e9L * *factor + fgetc(file);
        state->third += 1 / (now + 1.5);
        fclose(file);
        ScheduleNewEvent(1, now + 1, DARE, NULL, 0);
    }
}

static bool never(lp_id_t me, const void *state) { return false; }

int main(void) {
    struct simulation_configuration configuration = {.lps = 2, .termination_time = 150, .dispatcher = handle, .committed = never};
    fesetround(FE_UPWARD);
    RootsimInit(&configuration);
    return RootsimRun();
}
