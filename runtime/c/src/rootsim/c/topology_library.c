/* ROOT-Sim's topology library. A grid is numbered row by row from the north-west. */
#include "bridge.h"

#include "ROOT-Sim/topology.h"

struct edge {
    lp_id_t to;
    double probability;
    void *data;
};

struct topology {
    enum topology_geometry geometry;
    lp_id_t regions;
    int64_t width, height;
    /* A graph has these for each region. */
    struct edges { struct edge *list; lp_id_t count; } from[];
};

/* The order in which GetAllReceivers lists the neighbours. */
static const struct step { enum topology_direction direction; int east, south; bool is_diagonal; } COMPASS[] = {
    {DIRECTION_E, 1, 0},         {DIRECTION_W, -1, 0},         {DIRECTION_N, 0, -1},       {DIRECTION_S, 0, 1},
    {DIRECTION_NE, 0, -1, true}, {DIRECTION_NW, -1, -1, true}, {DIRECTION_SE, 0, 1, true}, {DIRECTION_SW, -1, 1, true},
};
enum { STEPS = sizeof COMPASS / sizeof *COMPASS };

static bool holds(bool claim, const char *function, const char *rule) {
    if (!claim) fprintf(stderr, "warning: %s needs %s\n", function, rule);
    return claim;
}

#define HAS(region) holds((region) < topology->regions, __func__, "a region of the topology")
#define IS_GRAPH holds(topology->geometry == TOPOLOGY_GRAPH, __func__, "a graph")

static bool has_directions(const struct topology *topology) { return topology->geometry <= TOPOLOGY_BIDRING; }

WEAK struct topology *vInitializeTopology(enum topology_geometry geometry, int count, ...) {
    bool is_grid = geometry <= TOPOLOGY_TORUS, is_known = geometry >= TOPOLOGY_HEXAGON && geometry <= TOPOLOGY_GRAPH;
    const char *rule = "a grid's height and width, or another geometry's number of regions";
    if (!holds(is_known && count == 1 + is_grid, "InitializeTopology", rule)) return NULL;
    va_list sizes;
    va_start(sizes, count);
    lp_id_t height = is_grid ? va_arg(sizes, unsigned) : 1, width = va_arg(sizes, unsigned), regions = height * width;
    va_end(sizes);
    if (!holds(regions > 0, "InitializeTopology", "at least one region")) return NULL;
    struct topology *topology = calloc(1, sizeof *topology + (geometry == TOPOLOGY_GRAPH ? regions : 0) * sizeof(struct edges));
    if (!topology) return NULL;
    topology->geometry = geometry, topology->regions = regions;
    topology->width = (int64_t)width, topology->height = (int64_t)height;
    return topology;
}

WEAK void ReleaseTopology(struct topology *topology) {
    for (lp_id_t region = 0; topology && topology->geometry == TOPOLOGY_GRAPH && region < topology->regions; region++)
        free(topology->from[region].list);
    free(topology);
}

/* A ring is a torus of one row. */
static lp_id_t stepped(const struct topology *topology, lp_id_t from, const struct step *step) {
    enum topology_geometry geometry = topology->geometry;
    bool is_possible = geometry == TOPOLOGY_HEXAGON   ? step->is_diagonal || !step->south
                       : geometry == TOPOLOGY_BIDRING ? !step->south
                       : geometry == TOPOLOGY_RING    ? step->direction == DIRECTION_E
                                                      : !step->is_diagonal;
    if (!is_possible) return INVALID_DIRECTION;
    int64_t width = topology->width, height = topology->height, row = (int64_t)from / width;
    /* The odd rows of hexagons lie half a cell to the east. */
    int64_t column = (int64_t)from % width + step->east + (step->is_diagonal ? row % 2 : 0);
    row += step->south;
    if (geometry >= TOPOLOGY_TORUS) column = (column + width) % width, row = (row + height) % height;
    return column < 0 || column >= width || row < 0 || row >= height ? INVALID_DIRECTION : (lp_id_t)(row * width + column);
}

static lp_id_t count_neighbours(const struct topology *topology, lp_id_t from) {
    if (topology->geometry == TOPOLOGY_GRAPH) return topology->from[from].count;
    if (!has_directions(topology)) return topology->geometry == TOPOLOGY_STAR && from ? 1 : topology->regions - 1;
    lp_id_t count = 0;
    for (int step = 0; step < STEPS; step++) count += stepped(topology, from, &COMPASS[step]) != INVALID_DIRECTION;
    return count;
}

/* `place` is below count_neighbours. */
static lp_id_t neighbour_at(const struct topology *topology, lp_id_t from, lp_id_t place) {
    if (topology->geometry == TOPOLOGY_GRAPH) return topology->from[from].list[place].to;
    if (!has_directions(topology)) return place + (place >= from);
    for (const struct step *step = COMPASS;; step++) {
        lp_id_t to = stepped(topology, from, step);
        if (to != INVALID_DIRECTION && place-- == 0) return to;
    }
}

static lp_id_t random_neighbour(const struct topology *topology, lp_id_t from) {
    lp_id_t count = count_neighbours(topology, from);
    if (!count) return INVALID_DIRECTION;
    double total = 0, draw = draw_for_topology();
    const struct edge *edges = topology->geometry == TOPOLOGY_GRAPH ? topology->from[from].list : NULL;
    for (lp_id_t place = 0; edges && place < count; place++) total += edges[place].probability;
    if (total == 0) return neighbour_at(topology, from, (lp_id_t)(draw * (double)count));
    lp_id_t place = 0;
    for (double sum = edges[0].probability; sum <= draw * total && place + 1 < count;) sum += edges[++place].probability;
    return edges[place].to;
}

WEAK lp_id_t CountRegions(struct topology *topology) { return topology->regions; }

WEAK lp_id_t CountDirections(struct topology *topology, lp_id_t from) { return HAS(from) ? count_neighbours(topology, from) : 0; }

WEAK lp_id_t GetReceiver(struct topology *topology, lp_id_t from, enum topology_direction direction) {
    if (!HAS(from)) return INVALID_DIRECTION;
    if (direction == DIRECTION_RANDOM) return random_neighbour(topology, from);
    if (!holds(has_directions(topology), __func__, "DIRECTION_RANDOM in a star, a mesh or a graph")) return INVALID_DIRECTION;
    for (int step = 0; step < STEPS; step++)
        if (COMPASS[step].direction == direction) return stepped(topology, from, &COMPASS[step]);
    return INVALID_DIRECTION;
}

WEAK void GetAllReceivers(struct topology *topology, lp_id_t from, lp_id_t *receivers) {
    for (lp_id_t place = HAS(from) ? count_neighbours(topology, from) : 0; place--;)
        receivers[place] = neighbour_at(topology, from, place);
}

WEAK bool IsNeighbor(struct topology *topology, lp_id_t from, lp_id_t to) {
    if (from >= topology->regions || to >= topology->regions) return false;
    if (topology->geometry == TOPOLOGY_FCMESH) return true;
    if (topology->geometry == TOPOLOGY_STAR) return !from != !to;
    for (lp_id_t place = count_neighbours(topology, from); place--;)
        if (neighbour_at(topology, from, place) == to) return true;
    return false;
}

static struct edge *find_edge(const struct topology *topology, lp_id_t from, lp_id_t to) {
    for (lp_id_t place = 0; place < topology->from[from].count; place++)
        if (topology->from[from].list[place].to == to) return &topology->from[from].list[place];
    return NULL;
}

WEAK lp_id_t CountSources(struct topology *topology, lp_id_t to) {
    lp_id_t count = 0;
    for (lp_id_t from = IS_GRAPH ? topology->regions : 0; from--;) count += find_edge(topology, from, to) != NULL;
    return count;
}

WEAK void GetAllSources(struct topology *topology, lp_id_t to, lp_id_t *sources) {
    if (!IS_GRAPH) return;
    for (lp_id_t from = 0; from < topology->regions; from++)
        if (find_edge(topology, from, to)) *sources++ = from;
}

WEAK bool AddTopologyLink(struct topology *topology, lp_id_t from, lp_id_t to, double probability) {
    if (!IS_GRAPH || !HAS(from) || !HAS(to)) return false;
    if (!holds(probability >= 0 && probability <= 1, __func__, "a probability from 0 to 1")) return false;
    struct edges *edges = &topology->from[from];
    struct edge *edge = find_edge(topology, from, to);
    if (!edge) {
        struct edge *longer = realloc(edges->list, (edges->count + 1) * sizeof *longer);
        if (!longer) return false;
        edges->list = longer, edge = &longer[edges->count++];
        *edge = (struct edge){.to = to};
    }
    edge->probability = probability;
    return true;
}

WEAK bool NormalizeLinkProbabilities(struct topology *topology) {
    if (!IS_GRAPH) return false;
    for (struct edges *edges = topology->from; edges < topology->from + topology->regions; edges++)
        for (lp_id_t place = 0; place < edges->count; place++) edges->list[place].probability = 1.0 / (double)edges->count;
    return true;
}

WEAK bool SetTopologyLinkData(struct topology *topology, lp_id_t from, lp_id_t to, void *data) {
    struct edge *edge = IS_GRAPH && HAS(from) ? find_edge(topology, from, to) : NULL;
    if (edge) edge->data = data;
    return holds(edge, __func__, "a link that exists");
}

WEAK void *GetTopologyLinkData(struct topology *topology, lp_id_t from, lp_id_t to) {
    struct edge *edge = IS_GRAPH && HAS(from) ? find_edge(topology, from, to) : NULL;
    return holds(edge, __func__, "a link that exists") ? edge->data : NULL;
}
