/* The entry points of the model, and the interface of ROOT-Sim/core 3. */
#include "bridge.h"

/* Only their addresses are wanted, and any may be missing. */
#define OPTIONAL(symbol) __asm__(symbol) __attribute__((weak, visibility("hidden")))
extern void model_main(void) OPTIONAL("main");
extern void model_process_event(void) OPTIONAL("ProcessEvent");
extern void model_on_gvt(void) OPTIONAL("OnGVT");

WEAK unsigned n_prc_tot;

struct model tickwarp_model = {NULL, model_main, model_process_event, model_on_gvt, &n_prc_tot};

const char tickwarp_stop_function[] = "RootsimStop";

/* The ROOT-Sim of 2016 drops an event for an LP that does not exist, and takes NULL content for zeros. */
__attribute__((cold, noinline)) static void send_leniently(uint64_t to, simtime_t time, unsigned type, const void *content, unsigned size) {
    if (model_main || phase() == OUTSIDE) return BRIDGE->send(to, time, type, content, size);
    if (to < n_prc_tot) {
        void *zeros = calloc(1, size);
        BRIDGE->send(to, time, type, content ? content : zeros, size);
        return free(zeros);
    }
    char text[256];
    const char *format = "warning: LP %u sent an event of type %u to LP %lld, which does not exist\n"
                         "  All such events are dropped, as the ROOT-Sim of 2016 drops them.\n";
    ENGINE->stream(NO_STREAM, WRITE, text, (size_t)snprintf(text, sizeof text, format, ENGINE->lp(), type, (long long)to));
}

void ScheduleNewEvent(uint64_t to, simtime_t time, unsigned type, const void *content, unsigned size) {
    if (to >= n_prc_tot || (!content && size)) return send_leniently(to, time, type, content, size);
    BRIDGE->send(to, time, type, content, size);
}

void SetState(void *state) { BRIDGE->set_state(state); }

static struct request request;

WEAK int RootsimInit(const struct simulation_configuration *given) {
    if (given->lps == 0 || !given->dispatcher || !given->committed) {
        fputs("error: RootsimInit needs lps above 0, a dispatcher and a committed function\n", stderr);
        return -1;
    }
    request = (struct request){
        .lps = given->lps,
        .end = given->termination_time == SIMTIME_MAX ? 0 : given->termination_time,
        .threads = given->n_threads,
        .is_serial = given->serial || given->synchronization == SERIAL,
        .is_silent = given->log_level >= LOG_SILENT,
        .dispatch = given->dispatcher,
        .can_end = given->committed,
    };
    return 0;
}

WEAK int RootsimRun(void) { return request.lps ? BRIDGE->run(&request) : -1; }

WEAK void RootsimStop(void) { BRIDGE->stop(); }

WEAK void *rs_malloc(size_t size) { return size ? malloc(size) : NULL; }

WEAK void *rs_calloc(size_t count, size_t size) { return count && size ? calloc(count, size) : NULL; }

WEAK void *rs_realloc(void *block, size_t size) { return size ? realloc(block, size) : NULL; }

WEAK void rs_free(void *block) { free(block); }
