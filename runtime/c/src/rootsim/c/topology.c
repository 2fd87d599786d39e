/* The topologies of the interface of 2016. A grid is square, and numbered row by row from the north-west. */
#include "bridge.h"

#include <math.h>

static const struct { int east, south; } STEPS[] = {
    [DIRECTION_N] = {0, -1},   [DIRECTION_S] = {0, 1},   [DIRECTION_E] = {1, 0},  [DIRECTION_W] = {-1, 0},
    [DIRECTION_NW] = {-1, -1}, [DIRECTION_SW] = {-1, 1}, [DIRECTION_SE] = {0, 1}, [DIRECTION_NE] = {0, -1},
};

static int on_grid(int topology, int direction) {
    long side = lround(sqrt(n_prc_tot)), column = ENGINE->lp() % side, row = ENGINE->lp() / side;
    if (side * side != n_prc_tot) tickwarp_fail("a grid needs a square number of LPs, and %u is not one", n_prc_tot);
    if (side == 1) return 0;
    bool is_diagonal = direction >= DIRECTION_NW;
    if (topology == TOPOLOGY_HEXAGON ? direction < DIRECTION_E : is_diagonal) return -1;
    /* The odd rows of hexagons lie half a cell to the east. */
    column += STEPS[direction].east + (is_diagonal ? row % 2 : 0);
    row += STEPS[direction].south;
    if (topology == TOPOLOGY_TORUS) return (int)((row + side) % side * side + (column + side) % side);
    return column < 0 || column >= side || row < 0 || row >= side ? -1 : (int)(row * side + column);
}

static int neighbour(int topology, int direction) {
    uint64_t me = ENGINE->lp();
    if (direction < DIRECTION_N || direction > DIRECTION_NE) return -1;
    if (topology == TOPOLOGY_HEXAGON || topology == TOPOLOGY_SQUARE || topology == TOPOLOGY_TORUS)
        return on_grid(topology, direction);
    if (direction == DIRECTION_E && (topology == TOPOLOGY_RING || topology == TOPOLOGY_BIDRING))
        return (int)((me + 1) % n_prc_tot);
    return direction == DIRECTION_W && topology == TOPOLOGY_BIDRING ? (int)((me + n_prc_tot - 1) % n_prc_tot) : -1;
}

WEAK int GetReceiver(int topology, int direction) { return neighbour(topology, direction); }

WEAK unsigned FindReceiver(int topology) {
    int found = -1;
    switch (topology) {
    case TOPOLOGY_HEXAGON:
        /* At an edge it turns on until there is a neighbour, as ROOT-Sim does. */
        for (int turn = (int)(6 * uniform(NULL)); found < 0; turn++) found = neighbour(topology, DIRECTION_E + turn % 6);
        return (unsigned)found;
    case TOPOLOGY_SQUARE:
    case TOPOLOGY_TORUS:
        while (found < 0) found = neighbour(topology, (int)(4 * uniform(NULL)));
        return (unsigned)found;
    case TOPOLOGY_RING:
        return (unsigned)neighbour(topology, DIRECTION_E);
    case TOPOLOGY_BIDRING:
        return (unsigned)neighbour(topology, uniform(NULL) < 0.5 ? DIRECTION_W : DIRECTION_E);
    case TOPOLOGY_STAR:
    case TOPOLOGY_MESH:
        return topology == TOPOLOGY_STAR && ENGINE->lp() != 0 ? 0 : (unsigned)(n_prc_tot * uniform(NULL));
    default:
        tickwarp_fail("FindReceiver was given %d, which is no topology", topology);
    }
}
