/* What the models here share: the headers of today's ROOT-Sim, and options through argp. */
#include <ROOT-Sim.h>
#include <ROOT-Sim/random.h>
#include <ROOT-Sim/topology.h>
#include <argp.h>

const char *argp_program_version = "collection 1.0";

static void handle(lp_id_t me, simtime_t now, unsigned type, const void *content, unsigned size, void *state);
static bool never(lp_id_t me, const void *state) { return false; }

static struct simulation_configuration configuration = {
    .termination_time = 200, .synchronization = TIME_WARP, .dispatcher = handle, .committed = never};
static unsigned side = 4;
static struct topology *topology;

static error_t parse(int key, char *value, struct argp_state *parser) {
    if (key == 's' && !(side = (unsigned)atoi(value))) argp_error(parser, "the side must be above 0");
    if (key == 't') configuration.termination_time = atof(value);
    if (key == '1') configuration.synchronization = SERIAL;
    return key == 's' || key == 't' || key == '1' ? 0 : ARGP_ERR_UNKNOWN;
}

static void read_options(int count, char **words) {
    static const struct argp_option options[] = {{"side", 's', "N"}, {"time", 't', "T"}, {"serial", '1'}, {0}};
    argp_parse(&(struct argp){options, parse}, count, words, 0, NULL, NULL);
}

static int run(void) {
    configuration.lps = CountRegions(topology);
    int code = RootsimInit(&configuration) ? 1 : RootsimRun();
    ReleaseTopology(topology);
    return code;
}
