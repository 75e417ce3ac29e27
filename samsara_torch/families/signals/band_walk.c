/* The visits of band_turnover.py, to G bands of C chains. It follows patch_walk.h. */

typedef struct {
    int64_t seed, chains, slots, bands, visits, steps, m, column, cached, largest;
    double least, gentle;
    const double *k, *scales;
    const double *axis, *scale;       /* [m / STRIDE], [m] */
    const double *log_counts;         /* [S + 1] the prior of each count of unordered individuals */
    const double *edges, *suited;     /* [G, 2], [G, D] */
    const double *attention;          /* [G] */
    const int64_t *usual;             /* [G] */
    const int64_t *ranks, *points;    /* [G] the sizes r and q of what follows, band after band */
    const float *bases;               /* [r, m] */
    const double *nodes, *maps;       /* [q], [STRIDE q, r] */
    const double *beta;               /* [C] */
    const bool *chosen;               /* [C] */
    double *shapes, *coefficients;    /* [C, S, D], [C, S, L] */
    double *values;                   /* [C, S, P] */
    bool *alive;                      /* [C, S] */
    double *residual, *each;          /* [C, m], [C, S, m] */
    float *single;                    /* as `each`, if they are `cached` */
    double *power;                    /* [C, S], likewise */
    int64_t *tally;                   /* [2] steps tried and accepted */
} Given;

typedef struct {
    const Given *given;
    int64_t number, points;
    const float *basis;
    const double *nodes, *map;
    double *templates, *change; /* room for [K, m] and [m] */
    float *rounded;             /* and [m] */
} Band;

static void series_of(const Walk *w, const double *shape, const double *anchor, double *out) {
    const Band *band = w->given;
    int64_t q = STRIDE * band->points, r = w->m;
    double raw[L * q];
    units(w->k, shape, band->nodes, band->points, raw, q);
    /* Ranks are multiples of 16, which is what the registers hold. */
    EACH(l, L) for (int64_t first = 0; first < r; first += 16) {
        double sums[16] = {0};
        EACH(j, q) {
            const double *row = band->map + j * r + first, x = raw[l * q + j];
            VECTOR EACH(i, 16) sums[i] += x * row[i];
        }
        memcpy(out + l * r + first, sums, sizeof sums);
    }
}

/* The `data` [r] that the band's `held` slots are to fit. Leaves their sum in `change`. */
static void project(const Band *band, int64_t c, const int64_t *slots, int held, int64_t r,
                    double *data) {
    const Given *g = band->given;
    int64_t m = g->m;
    double *restrict sum = band->change;
    float *restrict x = band->rounded;
    memset(sum, 0, m * sizeof(double));
    EACH(j, held) {
        const double *own = g->each + (c * g->slots + slots[j]) * m;
        VECTOR EACH(i, m) sum[i] += own[i];
    }
    const double *residual = g->residual + c * m;
    VECTOR EACH(i, m) x[i] = residual[i] + sum[i];
    for (int64_t j = 0; j < r; j += 4) {
        const float *b = band->basis + j * m;
        float s0 = 0, s1 = 0, s2 = 0, s3 = 0;
        SUMMING(s0, s1, s2, s3) EACH(i, m) {
            s0 += b[i] * x[i], s1 += b[m + i] * x[i];
            s2 += b[2 * m + i] * x[i], s3 += b[3 * m + i] * x[i];
        }
        data[j] = s0, data[j + 1] = s1, data[j + 2] = s2, data[j + 3] = s3;
    }
}

/* The `group`'s true gain in log-likelihood. Leaves what the residual would gain in `change`. */
static double true_gain(const Band *band, int64_t c, const Group *group) {
    const Given *g = band->given;
    int64_t m = g->m;
    double *restrict change = band->change;
    const double *scale = g->scale;
    EACH(s, K) if (group->alive[s]) {
        double *restrict own = band->templates + s * m;
        template(g->k, group->theta[s], g->axis, m / STRIDE, own);
        VECTOR EACH(i, m) change[i] -= own[i] *= scale[i];
    }
    return -dot(change, g->residual + c * m, m) - dot(change, change, m) / 2;
}

/* Give a slot the individual `s` of the `group`, or for K none. */
static void store(const Band *band, int64_t cell, const Group *group, int s) {
    const Given *g = band->given;
    int64_t m = g->m;
    double *each = g->each + cell * m;
    if ((g->alive[cell] = s < K)) {
        memcpy(each, band->templates + s * m, m * sizeof(double));
        memcpy(g->values + cell * P, group->theta[s], P * sizeof(double));
        memcpy(g->shapes + cell * D, group->shape[s], D * sizeof(double));
        memcpy(g->coefficients + cell * L, group->coefficients[s], L * sizeof(double));
    } else {
        memset(each, 0, m * sizeof(double));
    }
    if (!g->cached) return;
    float *restrict single = g->single + cell * m;
    VECTOR EACH(i, m) single[i] = each[i];
    g->power[cell] = dot(each, each, m);
}

static void visit(const Band *band, Walk *w, int64_t c) {
    const Given *g = band->given;
    int64_t slots[K], others = 0, cells = c * g->slots;
    int held = 0;
    Group group = {0};
    EACH(s, g->slots) if (g->alive[cells + s]) {
        if (interval_of(w, g->shapes + (cells + s) * D) < 0) { others++; continue; }
        if (held == K) return;
        memcpy(group.shape[held], g->shapes + (cells + s) * D, D * sizeof(double));
        memcpy(group.theta[held], g->values + (cells + s) * P, P * sizeof(double));
        memcpy(group.coefficients[held], g->coefficients + (cells + s) * L, L * sizeof(double));
        group.alive[held] = true, slots[held++] = s;
    }
    double attention = g->attention[band->number], supposed, data[w->m];
    if (held == w->usual && uniform(&w->random) > attention) return;
    w->most = held;
    EACH(s, g->slots) if (!g->alive[cells + s] && w->most < K) slots[w->most++] = s;
    EACH(n, K + 1) w->by_count[n] = n > w->most ? -INFINITY : g->log_counts[others + n];
    if (w->usual <= K) w->by_count[w->usual] += fast_log(attention);
    project(band, c, slots, held, w->m, data);
    w->data = data, w->beta = g->beta[c], w->floor = uniform(&w->random) < 0.5 ? g->least : 0;
    int64_t accepted = walk(w, &group, g->steps, NULL, &supposed), next = 0;
    g->tally[0] += g->steps;
    if (!accepted) return;
    double log_ratio = w->beta * (true_gain(band, c, &group) - supposed);
    if (!(fast_log(uniform(&w->random)) < log_ratio)) return;
    g->tally[1] += accepted;
    double *restrict residual = g->residual + c * g->m;
    VECTOR EACH(i, g->m) residual[i] += band->change[i];
    EACH(s, K) if (group.alive[s]) store(band, cells + slots[next++], &group, s);
    while (next < held) store(band, cells + slots[next++], &group, K);
}

int run(const Given *g) {
    double *room = malloc((ROOM(g->largest) + (K + 2) * g->m) * sizeof(double)), whole = 1;
    if (!room) return 1;
    Band band = {g, 0, 0, g->bases, g->nodes, g->maps, room + ROOM(g->largest)};
    band.change = band.templates + K * g->m, band.rounded = (float *)(band.change + g->m);
    /* Band by band, so that each basis stays in the cache. */
    EACH(b, g->bands) {
        band.number = b, band.points = g->points[b];
        EACH(c, g->chains) if (g->chosen[c]) {
            Walk w = {
                .given = &band, .k = g->k, .scales = (const Scales *)g->scales, .room = room,
                .random = stream(g->seed, b * g->chains + c), .m = g->ranks[b],
                .intervals = 1, .column = g->column, .edges = g->edges + 2 * b, .shares = &whole,
                .shapes = g->suited + b * D, .usual = g->usual[b], .gentle = g->gentle,
            };
            EACH(again, g->visits) visit(&band, &w, c);
        }
        band.basis += g->ranks[b] * g->m, band.nodes += band.points;
        band.map += STRIDE * band.points * g->ranks[b];
    }
    free(room);
    return 0;
}
