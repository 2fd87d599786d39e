/* Very short events pass on messages of every small size, and check each byte and the zeros after. */
#include <ROOT-Sim.h>

#include <assert.h>

enum { LONGEST = 40, ZEROED = 128 };

struct state { unsigned long events, sum; void *ballast; };

static unsigned char byte_of(int type, unsigned at) { return (unsigned char)(type + 37 * at) | 1; }

void ProcessEvent(unsigned me, simtime_t now, int type, unsigned char *content, unsigned size, struct state *state) {
    if (type == INIT) {
        SetState(state = calloc(1, sizeof *state));
        if (me == 0 && IsParameterPresent(content, "ballast")) state->ballast = malloc(GetParameterInt(content, "ballast"));
    } else {
        assert(size == (unsigned)type % (LONGEST + 1));
        for (unsigned at = 0; at < ZEROED; at++) assert(content[at] == (at < size ? byte_of(type, at) : 0));
        memset(content, 0xff, ZEROED);
        state->sum = 31 * state->sum + (unsigned long)type;
    }
    unsigned char bytes[LONGEST + 8];
    int next = RandomRange(1, 9999);
    for (unsigned at = 0; at < sizeof bytes; at++) bytes[at] = byte_of(next, at);
    state->events++;
    ScheduleNewEvent(FindReceiver(TOPOLOGY_MESH), now + Expent(1), next, bytes, (unsigned)next % (LONGEST + 1));
}

bool OnGVT(unsigned me, struct state *state) { return state->events >= 400; }
