/* LP 0 allocates a table in its first call. Each LP lengthens it and fills in its own part; with `counts`, events change it. */
#include <ROOT-Sim.h>

#include <unistd.h>

static long *table;
static bool counts, hangs;
static int scratch;

void ProcessEvent(unsigned me, simtime_t now, int type, void *content, unsigned size, long *events) {
    if (type == INIT) {
        counts = IsParameterPresent(content, "counts");
        hangs = IsParameterPresent(content, "hangs");
        scratch = IsParameterPresent(content, "scratch") ? 8 << 20 : 1;
        table = realloc(table, (me + 1) * sizeof *table);
        table[me] = 100 + me;
        SetState(calloc(1, sizeof *events));
    } else {
        if (counts) table[me]++;
        if (hangs && me == 1) sleep(8), _exit(0);
        char *volatile room = malloc(scratch);
        memset(room, 1, scratch);
        free(room);
        if (++*events == 50 || scratch > 1) printf("%ld\n", table[me]);
    }
    if (scratch > 1 && type != INIT && me == n_prc_tot - 1) {
        long pages = 0;
        FILE *figures = fopen("/proc/self/statm", "r");
        if (fscanf(figures, "%*d %ld", &pages) == 1) printf("%ld\n", pages * getpagesize() >> 20);
        fclose(figures);
    }
    ScheduleNewEvent(me, now + 1, 1, NULL, 0);
}

bool OnGVT(unsigned me, long *events) { return *events == 50; }
