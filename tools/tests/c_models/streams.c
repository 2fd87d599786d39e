/* Streams that main or a first call opens. The one argument chooses what else the handlers do with them. */
#include <ROOT-Sim.h>

#include <string.h>

enum { LPS = 4 };

struct state { FILE *own; char *line; size_t room; int events; };

static char twist[16], buffer[4096];
static FILE *input, *journal, *ledger;

static bool is(const char *name) { return strstr(twist, name); }

static void handle(lp_id_t me, simtime_t now, unsigned type, const void *content, unsigned size, void *pointer) {
    struct state *state = pointer;
    if (is("rooted")) {
        if (type == LP_INIT) SetState(journal);
        else fprintf(pointer, "LP %d ends\n", (int)me);
    } else if (type == LP_INIT) {
        SetState(state = calloc(1, sizeof *state));
        state->own = fopen("input", "r");
        if (is("update") && me == 0) ledger = fopen("ledger", "r+");
        if (is("update") && me == 1) fputs("new", ledger);
        if (getline(&state->line, &state->room, input) < 0) abort();
        ScheduleNewEvent(me, 1 + (double)me / 8, 0, NULL, 0);
    } else if (type == LP_FINI) {
        printf("%zu ", strlen(state->line));
        if (me == LPS - 1) puts("read");
        if (state->own) fclose(state->own);
    } else {
        fprintf(journal, "LP %d at %g\n", (int)me, now);
        if (is("update") && now >= 20) fputc('0' + (int)me, ledger);
        if (is("rewind")) rewind(journal);
        if (is("ftello") && ftello(stdout)) abort();
        if (++state->events == 5 && me == 1) fclose(state->own), state->own = NULL;
        if (now < 20) ScheduleNewEvent((me + 1) % LPS, now + 1, 0, NULL, 0);
    }
}

static bool never(lp_id_t me, const void *state) { return false; }

int main(int count, char **words) {
    struct simulation_configuration configuration = {.lps = LPS, .dispatcher = handle, .committed = never};
    strncpy(twist, count > 1 ? words[1] : "", sizeof twist - 1);
    /* As if only one rank had found some files. */
    if (is("probe")) fclose(fopen("input", "r")), fopen("input", "r");
    input = fopen("input", "r");
    journal = fopen("journal", "w");
    setvbuf(journal, buffer, _IOFBF, sizeof buffer);
    RootsimInit(&configuration);
    return RootsimRun();
}
