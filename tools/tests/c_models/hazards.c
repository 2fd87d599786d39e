/* LP 1 does something bad at time 2, unless LP 0's slow event has spared it at time 1. */
#include <ROOT-Sim.h>

#include <assert.h>
#include <err.h>
#include <pthread.h>
#include <time.h>
#include <unistd.h>

enum { SLOW = 1, SPARE, DARE };

struct state {
    bool is_spared;
    int zero;
    long *nowhere, *block, sum;
};

static const char *hazard;
static bool spares;
static long *of_lp_0;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
long tally;

static long recurse(volatile long depth) { return depth < 0 ? 0 : recurse(depth + 1) * 3 + depth; }

/* The engine's own calls meet the end of the stack first. */
static long recurse_calling(volatile long depth, simtime_t now, bool prints) {
    static const char content[24];
    if (prints) putchar('.');
    else ScheduleNewEvent(0, now, SPARE, content, sizeof content);
    return depth < 0 ? 0 : recurse_calling(depth + 1, now, prints) * 3 + depth;
}

__attribute__((noinline)) static void smash(size_t bytes) {
    volatile char small[8], *volatile start = small;
    while (bytes--) start[bytes] = 1;
}

static bool is(const char *name) { return strcmp(hazard, name) == 0; }

__attribute__((noinline)) static void dare(struct state *state, simtime_t now) {
    printf("daring %s\n", hazard);
    if (is("abort")) abort();
    if (is("exit")) exit(3);
    assert(!is("assert"));
    if (is("read")) state->sum += *state->nowhere;
    if (is("write")) state->nowhere[1] = 1;
    if (is("strlen")) state->sum += strlen((char *)state->nowhere);
    if (is("print")) printf("%s!", (char *)state->nowhere);
    if (is("divide")) state->sum = 7 / state->zero;
    if (is("trap")) __builtin_trap();
    if (is("recurse")) state->sum = recurse(0);
    if (is("deep_sends") || is("deep_prints")) state->sum = recurse_calling(0, now, is("deep_prints"));
    if (is("loop")) for (volatile long *sum = &state->sum;;) ++*sum;
    if (is("hoard")) for (;;) state->nowhere = malloc(1000), state->nowhere[0] = (long)state->block, state->block = state->nowhere, Random();
    if (is("huge")) state->block = malloc((size_t)1 << 45);
    if (is("twice")) free(state->block), free(*(long *volatile *)&state->block);
    if (is("theirs")) free(of_lp_0);
    if (is("content")) ScheduleNewEvent(0, now, SPARE, state->nowhere, 100000);
    if (is("past")) ScheduleNewEvent(0, now - 1, SPARE, NULL, 0);
    if (is("calendar")) localtime_r(&(time_t){0}, (struct tm *)state->nowhere);
    if (is("locked") || is("locked_abort") || is("unreleased")) pthread_mutex_lock(&mutex);
    if (is("locked")) *(volatile char *)state->nowhere = 1;
    if (is("locked_abort")) abort();
    if (is("error")) rootsim_error(true, "gave up at %g\n", now);
    if (is("descriptor")) state->sum = write(7, "x", 1);
    if (is("errx")) putchar_unlocked('x'), errx(4, "no %s", "token");
    if (is("smash")) smash(state->zero + 200);
    if (is("stream")) fgets((char *)state->nowhere, 10, fopen("model", "r"));
    if (is("ftell")) state->sum = ftell(fopen("log", "w"));
    if (is("stop")) RootsimStop();
    if (is("global")) tally++;
    if (is("pointer")) ScheduleNewEvent(0, now, SPARE, &state->block, sizeof state->block);
    if (is("second")) ScheduleNewEvent(0, now, SPARE, ((long *[]){NULL, state->block}), 2 * sizeof state->block);
}

void ProcessEvent(unsigned me, simtime_t now, int type, void *content, unsigned size, struct state *state) {
    switch (type) {
    case INIT:
        hazard = GetParameterString(content, "hazard");
        spares = IsParameterPresent(content, "spared");
        SetState(state = calloc(1, sizeof *state));
        state->block = malloc(40);
        state->nowhere = (long *)64;
        if (me == 0 && is("theirs")) of_lp_0 = state->block;
        if (me == 1 && IsParameterPresent(content, "at_once")) dare(state, now);
        ScheduleNewEvent(me, me ? 2 : 0.5, me ? DARE : SLOW, NULL, 0);
        break;
    case SLOW:
        for (int nap = 0; spares && nap < 20; nap++) usleep(2000);
        if (spares) ScheduleNewEvent(1, 1, SPARE, NULL, 0);
        break;
    case SPARE:
        state->is_spared = true;
        break;
    case DARE:
        if (!state->is_spared) dare(state, now);
        if (now < 3) ScheduleNewEvent(me, 3, SPARE, NULL, 0);
        /* These would wait for a lock that an undone event had kept. */
        if (spares) localtime_r(&(time_t){0}, &(struct tm){0}), pthread_mutex_lock(&mutex), pthread_mutex_unlock(&mutex);
        printf("done with %ld\n", state->sum);
    }
}

bool OnGVT(unsigned me, void *state) { return false; }
