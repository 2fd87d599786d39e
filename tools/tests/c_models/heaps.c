/*
 * LPs allocate, resize, send and free blocks at random, and assert that each still holds its pattern.
 * `shift` moves all blocks to other addresses, and changes nothing else.
 */
#define _GNU_SOURCE
#include <ROOT-Sim.h>

#include <assert.h>

#define SLOTS 24

struct block { unsigned char *bytes; size_t size; unsigned char mark; };

struct state {
    struct block blocks[SLOTS];
    const char *name;
    int (*pick)(int, int);
    char *note;
    FILE *log, *console;
    unsigned long events, sum;
};

static FILE *shared_log;
static int largest = 300000;

static size_t any_size(void) { return (size_t)RandomRange(0, Random() < 0.02 ? largest : Random() < 0.3 ? 3000 : 60); }

static void verify(const unsigned char *bytes, size_t size, unsigned char mark) {
    for (size_t at = 0; at < size; at += 1 + at / 16) assert(bytes[at] == mark);
}

void ProcessEvent(unsigned me, simtime_t now, int type, unsigned char *content, unsigned size, struct state *state) {
    if (type == INIT) {
        void *gap = malloc(IsParameterPresent(content, "shift") ? 700 : 1);
        SetState(state = calloc(1, sizeof *state));
        free(*(void *volatile *)&gap);
        *state = (struct state){.name = me % 2 ? "odd" : "even", .pick = RandomRange, .console = stdout};
        if (IsParameterPresent(content, "largest")) largest = GetParameterInt(content, "largest");
        char path[32];
        sprintf(path, "lp%u.log", me);
        if (me < 2) state->log = fopen(path, "w");
        if (me == 0) shared_log = fopen("shared.log", "w");
        ScheduleNewEvent(me, Random(), 1, NULL, 0);
        return;
    }
    /* An event that runs again must not see what it wrote here the first time. */
    verify(content, size, (unsigned char)type);
    memset(content, ~type, size);

    struct block *block = &state->blocks[state->pick(0, SLOTS - 1)];
    size_t wanted = any_size(), alignment = (size_t)8 << rand() % 8;
    verify(block->bytes, block->size, block->mark);
    if (Random() < 0.4) {
        block->bytes = realloc(block->bytes, wanted);
        verify(block->bytes, wanted < block->size ? wanted : block->size, block->mark);
    } else {
        free(block->bytes);
        bool is_aligned = Random() < 0.2 && largest > 1000;
        block->bytes = is_aligned ? aligned_alloc(alignment, wanted) : calloc(1, wanted);
        assert((uintptr_t)block->bytes % (is_aligned ? alignment : 16) == 0);
        verify(block->bytes, wanted, 0);
    }
    block->size = wanted;
    block->mark = (unsigned char)RandomRange(1, 255);
    memset(block->bytes, block->mark, wanted);
    free(state->note);
    assert(asprintf(&state->note, "%s %lu", state->name, state->events++) > 0);
    state->sum += size;
    if (state->events % 64 == 0) fprintf(state->console, "%u: %s,", me, state->note), printf(" %lu\n", state->sum);
    if (state->log) fwrite(&now, sizeof now, 1, state->log);
    fprintf(shared_log, "%u %a\n", me, now);
    ScheduleNewEvent(FindReceiver(TOPOLOGY_MESH), now + Expent(1), block->mark, block->bytes, (unsigned)wanted);
}

bool OnGVT(unsigned me, struct state *state) { return state->events >= 300; }
