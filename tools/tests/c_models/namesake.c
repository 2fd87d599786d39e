/* A model for core 3 that has its own use for names of the other interface and of the C library. */
#include <ROOT-Sim.h>

#include <pthread.h>
#include <unistd.h>

enum { INIT = 1, HIGHER };

int Random(int limit);
int rand(void);

static unsigned first_calls;

static void *stop_soon(void *unused) {
    usleep(100000);
    RootsimStop();
    return unused;
}

static void handle(lp_id_t me, simtime_t now, unsigned type, const void *content, unsigned size, void *state) {
    if (type == LP_INIT) {
        printf("first call %u, with %d and %d\n", first_calls++, Random(5), rand());
        ScheduleNewEvent(me, 1, INIT, NULL, 0);
        ScheduleNewEvent(me, 1, HIGHER, NULL, 0);
    } else if (type == LP_FINI) {
        printf("last call %d\n", (int)me);
    } else {
        if (now == 1 && me == 0) printf("type %u\n", type);
        ScheduleNewEvent(me, now + 1, type, NULL, 0);
    }
}

static bool never(lp_id_t me, const void *state) { return false; }

/* With a word, it runs until another thread stops it. */
int main(int count, char **words) {
    struct simulation_configuration configuration = {
        .lps = 2, .termination_time = count > 1 ? 0 : 5, .log_level = LOG_SILENT, .serial = true, .dispatcher = handle, .committed = never};
    pthread_t stopper;
    if (count > 1) pthread_create(&stopper, NULL, stop_soon, NULL);
    printf("before\n");
    RootsimInit(&configuration);
    printf("after %d\n", RootsimRun());
    return 7;
}
