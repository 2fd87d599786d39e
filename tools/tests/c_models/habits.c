/* Each event draws a few habits of C, and prints what came of them. With -DNATIVE it is a plain program that runs them in order. */
#define _GNU_SOURCE
#include <malloc.h>
#include <math.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <wchar.h>

enum { LPS = 6, END = 60, HABITS = 17 };

struct state { uint64_t bits; FILE *trace; void *kept; char *grown; size_t length; struct tm days[2]; };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static uint64_t seed;

static void send(unsigned to, double time);

static unsigned draw(struct state *state, unsigned limit) {
    state->bits = state->bits * 6364136223846793005 + 1442695040888963407;
    return (unsigned)(state->bits >> 33) % limit;
}

/* Long enough to be preempted in. */
static void dawdle(void) { for (volatile int step = 0; step < 4000; step++); }

static void *keep(struct state *state, void *block) { return free(state->kept), state->kept = block; }

static void indulge(unsigned me, struct state *state) {
    char text[64] = "", other[64], *word;
    unsigned number = draw(state, 100000);
    time_t when = (time_t)number * 10000;
    size_t size;
    FILE *file;
    switch (draw(state, HABITS)) {
    case 0:
        sprintf(text, "%u,%u,%u", me, number, number / 7);
        for (word = strtok(text, ","); word; word = strtok(NULL, ",")) dawdle(), printf(" %s", word);
        break;
    case 1:
        if (feof(state->trace)) rewind(state->trace);
        printf(" %zu", fgets(text, sizeof text, state->trace) ? strlen(text) : 0);
        break;
    case 2: printf(" %d", fscanf(state->trace, "%u", &number) == 1 ? (int)number : -1); break;
    case 3: printf(" %d", ungetc(getc(state->trace), state->trace)), dawdle(), printf(" %ld", ftell(state->trace)); break;
    case 4:
        file = open_memstream(&word, &size);
        fprintf(file, "%u", number), dawdle(), fflush(file), printf(" %zu", size), fprintf(file, "%200u", me), fclose(file);
        printf(" %.6s %zu %zu", (char *)keep(state, word), size, strlen(word));
        break;
    case 5: file = fmemopen(text, sizeof text, "w"), fprintf(file, "%u", number), dawdle(), fclose(file), printf(" %s", text); break;
    case 6:
        file = tmpfile(), fprintf(file, "%u 1", number), dawdle(), rewind(file);
        printf(" %s", fgets(text, sizeof text, file)), printf(" %d", feof(file)), fclose(file);
        break;
    case 7:
        sprintf(text, "x] %u 5%% y", number);
        if (sscanf(text, "%*[]x] %u %*d%% %ms", &number, &word) == 2) printf(" %s", (char *)keep(state, word));
        break;
    case 8: printf(" %s", (char *)keep(state, realpath("/dev/../dev", NULL))); break;
    case 9: printf(" %ls", (wchar_t *)keep(state, realloc(wcsdup(L"wide"), 100))); break;
    case 10: word = keep(state, valloc(100)), printf(" %d", (uintptr_t)word % 4096 == 0 && malloc_usable_size(word) >= 100); break;
    case 11: flockfile(stdout), printf(" a"), dawdle(), printf(" b"), funlockfile(stdout); break;
    case 12: pthread_mutex_lock(&mutex), printf(" c"), dawdle(), printf(" d"), pthread_mutex_unlock(&mutex); break;
    case 13: {
        struct tm *day = gmtime(&when);
        word = asctime(day), dawdle(), printf(" %d %.24s", day->tm_yday, word);
        state->days[0] = *day, localtime_r(&when, &state->days[1]);
        break;
    }
    case 14:
        sprintf(text, "%u.part", me), sprintf(other, "%u.whole", me);
        file = fopen(text, "w"), fprintf(file, "%u", number), clearerr(file), printf(" %d", feof(file)), fclose(file);
        printf(" %d", number % 2 ? rename(text, other) : remove(text));
        break;
    case 15: printf(" %.3f", lgamma(-0.5 - number % 5)), dawdle(), printf(" %d", signgam); break;
    default:
        state->grown = realloc(state->grown, state->length + 300);
        memset(state->grown + state->length, (int)number, 300), state->length += 300;
        printf(" %d", state->grown[number % state->length] & 127);
    }
}

static struct state *begin(unsigned me) {
    struct state *state = calloc(1, sizeof *state);
    state->bits = seed * LPS + me, state->trace = fopen("trace", "r");
    send(me, draw(state, 1 << 30) * 0x1p-30);
    return state;
}

static void step(unsigned me, double now, struct state *state) {
    printf("%u:", me);
    for (unsigned left = 1 + draw(state, 4); left--;) indulge(me, state);
    puts("");
    unsigned to = draw(state, LPS);
    send(to, now + (1 + draw(state, 1 << 30)) * 0x1p-30);
}

#ifdef NATIVE
static struct { unsigned to; double time; } tokens[LPS], *token = tokens;

static void send(unsigned to, double time) { token->to = to, token->time = time; }

int main(int count, char **words) {
    struct state *states[LPS];
    seed = (uint64_t)atoi(words[1]);
    for (unsigned me = 0; me < LPS; me++) token = &tokens[me], states[me] = begin(me);
    for (;;) {
        for (int other = 0; other < LPS; other++)
            if (tokens[other].time < token->time) token = &tokens[other];
        if (token->time >= END) return 0;
        step(token->to, token->time, states[token->to]);
    }
}
#else
#include <ROOT-Sim.h>

static void send(unsigned to, double time) { ScheduleNewEvent(to, time, 1, NULL, 0); }

static void handle(lp_id_t me, simtime_t now, unsigned type, const void *content, unsigned size, void *state) {
    if (type == LP_INIT) SetState(begin((unsigned)me));
    if (type == 1) step((unsigned)me, now, state);
}

static bool never(lp_id_t me, const void *state) { return false; }

int main(int count, char **words) {
    seed = (uint64_t)atoi(words[1]);
    RootsimInit(&(struct simulation_configuration){.lps = LPS, .termination_time = END, .dispatcher = handle, .committed = never});
    return RootsimRun();
}
#endif
