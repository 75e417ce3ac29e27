/* Proposals for the shapes of sources: the mixture of mixture.py within one block, and splits. */

#define NEAREST 0.03 /* resolutions between the halves of a split, at least */
#define FARTHEST 1.0 /* and at most. The distance is log-uniform between the two. */

/* A difference along coordinate `d`, taken the short way round. */
INLINE double shortest(const Given *g, int d, double step) {
    return g->period[d] ? step - g->period[d] * rint(step / g->period[d]) : step;
}

/* Move `from` by `step` [D] to `to`. False if that goes over half-way round an angle, since each
 * point must be reached in only one way. */
static bool displace(const Given *g, const double *from, const double *step, double *to) {
    bool direct = true;
    EACH(d, D) {
        to[d] = from[d] + step[d];
        if (!g->period[d]) continue;
        direct &= fabs(step[d]) <= g->period[d] / 2;
        to[d] -= g->period[d] * floor((to[d] - g->origin[d]) / g->period[d]);
    }
    return direct;
}

/* An index in `range` [2], by `cumulative` weights that begin with a 0. */
static int64_t among(Random *random, const double *cumulative, const int64_t *range) {
    double low = cumulative[range[0]], at = low + uniform(random) * (cumulative[range[1]] - low);
    return range[0] + below(cumulative + range[0] + 1, range[1] - range[0] - 1, at);
}

INLINE double grid_share(const Block *b, int use) {
    return b->components[1] > b->components[0] ? b->g->grid_shares[use] : 1;
}

/* `use` is 0 in births and deaths, and 1 in jumps. False if there is no proposal. */
NOINLINE bool draw_shape(const Block *b, int use, double *shape) {
    const Given *g = b->g;
    if (uniform(b->random) < grid_share(b, use)) {
        int64_t cell = among(b->random, g->grid, b->cells), bins[2] = {0, BINS};
        EACH(d, D) {
            double inside = among(b->random, g->within + d * (BINS + 1), bins) + uniform(b->random);
            double place = cell / g->grid_stride[d] % g->grid_cells[d] + inside / BINS;
            shape[d] = g->grid_low[d] + g->grid_width[d] * place;
        }
        return true;
    }
    int64_t i = among(b->random, g->weights + use * (g->components + 1), b->components);
    double white[D], step[D], stretch = sqrt(FREEDOM / 2.0 / gamma_draw(b->random, FREEDOM / 2.0));
    EACH(d, D) {
        white[d] = stretch * normal(b->random), step[d] = 0;
        EACH(e, d + 1) step[d] += g->factors[(i * D + d) * D + e] * white[e];
    }
    return displace(g, g->centres + i * D, step, shape);
}

static double grid_density(const Block *b, const double *shape) {
    const Given *g = b->g;
    int64_t cell = 0;
    double density = 1;
    EACH(d, D) {
        double place = (shape[d] - g->grid_low[d]) / g->grid_width[d];
        if (!(place >= 0 && place < g->grid_cells[d])) return 0;
        int64_t bin = (int64_t)(place * BINS);
        const double *within = g->within + d * (BINS + 1) + bin % BINS;
        cell += bin / BINS * g->grid_stride[d];
        density *= (within[1] - within[0]) * BINS / g->grid_width[d];
    }
    if (cell < b->cells[0] || cell >= b->cells[1]) return 0;
    double total = g->grid[b->cells[1]] - g->grid[b->cells[0]];
    return density * (g->grid[cell + 1] - g->grid[cell]) / total;
}

NOINLINE double log_shape_density(const Block *b, int use, const double *shape) {
    const Given *g = b->g;
    const double *weights = g->weights + use * (g->components + 1);
    double sum = 0, share = grid_share(b, use);
    for (int64_t i = b->components[0]; i < b->components[1]; i++) {
        double offset[D], squares = 0, tail = 1;
        EACH(d, D) {
            double white = 0;
            offset[d] = shortest(g, d, shape[d] - g->centres[i * D + d]);
            EACH(e, d + 1) white += g->inverses[(i * D + d) * D + e] * offset[e];
            squares += white * white;
        }
        EACH(j, (FREEDOM + D) / 2) tail *= 1 + squares / FREEDOM;
        sum += (weights[i + 1] - weights[i]) * g->heights[i] / tail;
    }
    if (share < 1) sum /= weights[b->components[1]] - weights[b->components[0]];
    return fast_log((1 - share) * sum + share * grid_density(b, shape));
}

/* An `offset` [D] between the halves of a split. */
NOINLINE void draw_offset(const Block *b, double *offset) {
    double squares = 0;
    EACH(d, D) squares += square(offset[d] = normal(b->random));
    double radius = log_uniform(b->random, NEAREST, FARTHEST) / sqrt(squares);
    EACH(d, D) offset[d] *= radius * b->g->widths[d];
}

NOINLINE double log_offset_density(const Given *g, const double *from, const double *to) {
    double squares = 0, volume = SPHERE * fast_log(FARTHEST / NEAREST);
    EACH(d, D) {
        squares += square(shortest(g, d, to[d] - from[d]) / g->widths[d]);
        volume *= g->widths[d];
    }
    if (!(squares >= square(NEAREST) && squares <= square(FARTHEST))) return -INFINITY;
    return -D / 2.0 * fast_log(squares) - fast_log(volume);
}
