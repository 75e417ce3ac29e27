/* The walk of one chain: visits to blocks in random order, each a run of the steps in steps.h. */

#define SPARE 2 /* places that are kept free for newcomers where a block is crowded */

/* One chain's part of what is `Given`, and its scratch memory. */
typedef struct {
    const Given *g;
    Random random;
    int64_t number, count, width; /* `width`: a template's numbers */
    const double *shared;
    Noise noise;
    double *residual, *shapes, *coefficients, *values;
    bool *alive;
    int64_t *order;
    double *templates; /* [S + K, width + background]: see `render`. The last K are proposed. */
    double *change, *data, *room, *raw;
    Gaussian *gaussian;
} Chain;

/* The first point of the window of a source with this `shape`, within a range [2] of `points`. */
static int64_t window_of(const Given *g, const double *shape, const int64_t *points) {
    if (g->window == g->n) return 0;
    double location = g->logarithmic ? fast_exp(shape[AXIS]) : shape[AXIS];
    /* Even spacing is usual, and then tells where to look. */
    const double *x = g->x + points[0];
    int64_t last = points[1] - points[0] - 1;
    int64_t nearest = larger(1, smaller(ceil((location - x[0]) / (x[last] - x[0]) * last), last));
    if (!(nearest <= last && x[nearest - 1] < location && location <= x[nearest]))
        nearest = below(x, last + 1, location);
    nearest += points[0];
    return between(nearest - g->window / 2, points[0], points[1] - g->window);
}

#if CORRELATED
static void factorise_noise(const Given *g, int64_t number, Noise *noise) {
    Covariances all = {
        g->n, g->noise_order, g->noise_gaps, g->noise_blocks, g->noise_diagonal, g->noise_scales,
        g->noise_shocks,
    };
    Filter f;
    noise->root = g->noise_root + DENSE * number * g->n * g->n;
    noise->axes = g->noise_axes + number * g->noise_flat * g->n;
    if (!DENSE) EACH(i, g->n) {
        Point *p = (Point *)noise->factor + i;
        advance_rows(&f, &all, &number, i);
        *p = f.point, p->precision = sqrt(p->precision);
    }
}

/* Series that are whitened side by side. */
#if ON_GPU
typedef double Batch;
#define ENTRY(x, l) (x)
#else
typedef double Batch __attribute__((vector_size(32)));
#define ENTRY(x, l) (x)[l]
#endif
#define BATCH ((int)(sizeof(Batch) / sizeof(double)))

/* `Covariance.whiten`, in place, of `count` series that are `step` apart. Each point must wait for
 * the one before, so a whole batch of series takes no longer than one. */
NOINLINE void decorrelate(const Given *g, const Noise *noise, double *series, int64_t count, int64_t step) {
    int64_t n = g->n;
    for (int64_t first = 0; !DENSE && first < count; first += BATCH) {
        Batch state[HELD][2] = {0};
        int64_t size = between(count - first, 0, BATCH);
        EACH(i, n) {
            const Point *p = (Point *)noise->factor + i;
            double *at = series + first * step + g->noise_order[i];
            Batch x;
            UNROLLED EACH(l, BATCH) ENTRY(x, l) = at[l < size ? l * step : 0];
            UNROLLED EACH(t, BLOCKS) {
                Batch a = state[t][0], b = state[t][1];
                state[t][0] = p->own[t] * a + p->cross[t] * b, state[t][1] = p->own[t] * b + p->back[t] * a;
                x -= SCALE_OF[t] < 0 ? state[t][0] : state[t][0] * p->scale[t];
            }
            UNROLLED EACH(t, BLOCKS) state[t][0] += p->gain[t][0] * x, state[t][1] += p->gain[t][1] * x;
            x *= p->precision;
            UNROLLED EACH(l, BATCH) at[l < size ? l * step : 0] = ENTRY(x, l);
        }
    }
    EACH(l, count) {
        double *restrict own = series + l * step;
        if (DENSE) EACH(i, n) {
            const double *row = noise->root + i * n;
            double *at = own + g->noise_order[i];
            noise->factor[i] = *at = (*at - dot(row, noise->factor, i)) / row[i];
        }
        EACH(j, g->noise_flat) {
            const double *axis = noise->axes + j * n, along = dot(axis, own, n);
            VECTOR EACH(i, n) own[i] -= along * axis[i];
        }
    }
}
#else
static void factorise_noise(const Given *g, int64_t number, Noise *noise) {}
NOINLINE void decorrelate(const Given *g, const Noise *noise, double *series, int64_t count, int64_t step) {}
#endif

/* Whiten a template that begins at number `start`, in place, but for any correlation. The
 * background's part of it goes to `shares`. A NaN counts as zero: the accept test in torch will find it. */
NOINLINE void whiten(const Given *g, const double *weight, int64_t start, double *restrict series,
                   double *shares) {
    int64_t width = PER_POINT * g->window, m = PER_POINT * g->n;
    const double *scale = g->scale + start;
    if (!g->background) {
        VECTOR EACH(i, width)
            series[i] = series[i] == series[i] ? series[i] * scale[i] * weight[start + i] : 0;
        return;
    }
    VECTOR EACH(i, width) series[i] = series[i] == series[i] ? series[i] * scale[i] : 0;
    EACH(j, g->background) shares[j] = dot(g->follow + j * m, series, width);
    EACH(j, g->background) {
        const double *slope = g->slopes + j * m, share = shares[j];
        VECTOR EACH(i, width) series[i] -= share * slope[i];
    }
    VECTOR EACH(i, width) series[i] *= weight[start + i];
}

NOINLINE void series_of(const Block *b, const double *shape, const double *anchor, double *out) {
    const Given *g = b->g;
    if (b->basis.rank) {
        int64_t q = PER_POINT * b->basis.points, r = b->m;
        double *raw = b->raw;
        units(g->k, b->shared, shape, b->basis.nodes, b->basis.points, raw, q);
        EACH(l, L) for (int64_t first = 0; first < r; first += LANES) {
            double sums[LANES] = {0};
            EACH(j, q) {
                const double *row = b->basis.map + j * r + first, x = b->level * raw[l * q + j];
                VECTOR EACH(i, LANES) sums[i] += x * row[i];
            }
            copy(out + l * r + first, sums, LANES);
        }
        return;
    }
    int64_t first = window_of(g, anchor, b->points);
    if (g->window < g->n) clear(out, L * b->m);
    out += PER_POINT * (first - b->points[0]);
    units(g->k, b->shared, shape, g->x + first, g->window, out, b->m);
    EACH(l, L) whiten(g, b->noise->weight, PER_POINT * first, out + l * b->m, b->raw);
}

INLINE double *template_at(const Chain *c, int64_t slot) {
    return c->templates + slot * (c->width + c->g->background);
}

/* The whitened template of an individual, and after it the background's shares. */
NOINLINE void render(const Chain *c, const double *shape, const double *theta, const int64_t *points,
                   double *out) {
    int64_t first = window_of(c->g, shape, points);
    waveform(c->g->k, c->shared, theta, c->g->x + first, c->g->window, out, 0);
    whiten(c->g, c->noise.weight, PER_POINT * first, out, out + c->width);
    decorrelate(c->g, &c->noise, out, 1, 0);
}

/* Add `sign` times a template to `series`, which holds the range [2] of `points`. */
static void add(const Chain *c, const double *shape, const double *own, double sign,
                const int64_t *points, double *series) {
    double *restrict part = series + PER_POINT * (window_of(c->g, shape, points) - points[0]);
    VECTOR EACH(i, c->width) part[i] += sign * own[i];
}

/* How many of the living are below `value` along the AXIS. */
static int64_t rank_of(const Chain *c, double value) {
    int64_t low = 0, high = c->count;
    while (low < high) {
        int64_t middle = (low + high) / 2;
        if (c->shapes[c->order[middle] * D + AXIS] < value) low = middle + 1; else high = middle;
    }
    return low;
}

/* Move entry `from` of the order to `to`. */
static void reorder(Chain *c, int64_t from, int64_t to) {
    int64_t slot = c->order[from], *order = c->order;
    for (int64_t i = from; i < to; i++) order[i] = order[i + 1];
    for (int64_t i = from; i > to; i--) order[i] = order[i - 1];
    order[to] = slot;
}

/* Put `group` in place of the individuals in `slots` [K], where -1 is none. The block's are from
 * `first` to `last` in the order. */
static void store(Chain *c, const Group *group, int64_t *slots, int64_t first, int64_t last) {
    EACH(s, K) if (slots[s] >= 0 && !group->alive[s]) {
        int64_t at = first;
        while (c->order[at] != slots[s]) at++;
        reorder(c, at, --c->count), last--, c->alive[slots[s]] = false;
    }
    EACH(s, K) if (group->alive[s]) {
        if (slots[s] < 0) slots[s] = c->order[c->count], reorder(c, c->count++, last++);
        int64_t slot = slots[s], size = c->width + c->g->background;
        memcpy(c->shapes + slot * D, group->shape[s], sizeof group->shape[s]);
        memcpy(c->coefficients + slot * L, group->c[s], sizeof group->c[s]);
        memcpy(c->values + slot * P, group->theta[s], sizeof group->theta[s]);
        copy(template_at(c, slot), template_at(c, c->g->slots + s), size);
        c->alive[slot] = true;
    }
    for (int64_t i = first + 1; i < last; i++) {
        int64_t to = i;
        double own = c->shapes[c->order[i] * D + AXIS];
        while (to > first && c->shapes[c->order[to - 1] * D + AXIS] > own) to--;
        reorder(c, i, to);
    }
}

/* The coordinates in a reduced basis of `series` [m], in place. `rounded` is scratch. */
static void project(const Basis *basis, double *series, int64_t m, float *restrict rounded) {
    VECTOR EACH(i, m) rounded[i] = series[i];
    for (int64_t j = 0; j < basis->rank; j += 4) {
        const float *rows = basis->series + j * m;
        float s0 = 0, s1 = 0, s2 = 0, s3 = 0;
        SUMMING(s0, s1, s2, s3) EACH(i, m) {
            s0 += rows[i] * rounded[i], s1 += rows[m + i] * rounded[i];
            s2 += rows[2 * m + i] * rounded[i], s3 += rows[3 * m + i] * rounded[i];
        }
        series[j] = s0, series[j + 1] = s1, series[j + 2] = s2, series[j + 3] = s3;
    }
}

static Block block_at(Chain *c, int64_t index) {
    const Given *g = c->g;
    const int64_t *ranges = g->ranges + 6 * index;
    Block b = {
        .g = g, .random = &c->random, .shared = c->shared, .edges = g->edges + 2 * index,
        .noise = &c->noise, .components = ranges, .cells = ranges + 2, .points = ranges + 4,
        .m = PER_POINT * (ranges[5] - ranges[4]), .beta = g->beta[c->number],
        .level = g->level[c->number], .plain = g->plain[index], .data = c->data, .room = c->room,
        .raw = c->raw, .gaussian = c->gaussian,
    };
    if (g->basis[index] >= 0) {
        const int64_t *at = g->layouts + 5 * g->basis[index];
        Basis basis = {at[0], at[1], g->bases + at[2], g->nodes + at[3], g->maps + at[4]};
        b.basis = basis, b.m = basis.rank;
    }
    return b;
}

/* How often a block is visited while it holds `count` individuals. */
static double visit_rate(const Given *g, int64_t index, int64_t count) {
    bool unusual = index < g->runs && count != g->usual[index];
    return g->visits[index + 1] - g->visits[index] + PER_INDIVIDUAL * count * unusual;
}

/* A visit that an `individual` brought is made only if the block's count is unusual. */
NOINLINE void visit(Chain *c, int64_t index, bool individual) {
    const Given *g = c->g;
    int64_t first = rank_of(c, g->edges[2 * index]), last = rank_of(c, g->edges[2 * index + 1]);
    if (individual && last - first == g->usual[index]) return;

    /* Where there are usually too many, each is set free by chance. */
    Block b = block_at(c, index);
    Group group = {0};
    int64_t slots[K], m = PER_POINT * (b.points[1] - b.points[0]);
    double chance = (K - SPARE) / larger(K - SPARE, g->usual[index]), log_prior;
    EACH(s, K) slots[s] = -1;
    for (int64_t i = first; i < last; i++) {
        int64_t slot = c->order[i];
        density(g->k, c->shared, c->values + slot * P, &log_prior);
        bool usable = log_prior > -INFINITY && inside(&b, c->shapes + slot * D);
        if (!usable || uniform(&c->random) > chance) continue;
        if (group.count == K) return;
        /* Steps depend on the order of the places, so that must be as random as they leave it. */
        int s = pick(&b, &group, false, -1);
        memcpy(group.shape[s], c->shapes + slot * D, sizeof group.shape[s]);
        memcpy(group.c[s], c->coefficients + slot * L, sizeof group.c[s]);
        memcpy(group.theta[s], c->values + slot * P, sizeof group.theta[s]);
        group.alive[s] = true, slots[s] = slot, group.count++;
    }
    /* The steps target the posterior times the chance of this visit, which leaves the posterior
     * itself invariant. They choose individuals in order, hence the factorial. */
    double log_orders = 0;
    EACH(n, K + 1) {
        int64_t more = n - group.count;
        log_orders += n ? fast_log(n / chance) : 0;
        b.by_count[n] = c->count + more > g->slots ? -INFINITY : g->log_counts[c->count + more];
        b.by_count[n] += fast_log(visit_rate(g, index, last - first + more)) - log_orders;
    }

    double *residual = c->residual + PER_POINT * b.points[0], *restrict change = c->change;
    clear(change, m);
    EACH(s, K) if (group.alive[s]) add(c, group.shape[s], template_at(c, slots[s]), 1, b.points, change);
    VECTOR EACH(i, m) b.data[i] = residual[i] + change[i];
    if (b.basis.rank) project(&b.basis, b.data, m, (float *)b.room);
    /* The loudest source that the data could hold is placed to one part in its SNR. */
    b.finest = 1 / sqrt(larger(4, b.beta * (dot(b.data, b.data, b.m) - b.m)));
    Group blank = group;
    evaluate(&b, &group, blank.alive, &blank, &blank), assess(&b, &group);
    double supposed = -group.fit;
    bool moved = false;
    EACH(t, g->steps[index]) moved |= step(&b, &group);
    if (!moved) return;

    /* The basis may be reduced, and the templates not quite linear in their coefficients. */
    supposed += group.fit;
    EACH(s, K) if (group.alive[s]) {
        double *own = template_at(c, g->slots + s);
        render(c, group.shape[s], group.theta[s], b.points, own);
        add(c, group.shape[s], own, -1, b.points, change);
    }
    double gain = -dot(change, residual, m) - dot(change, change, m) / 2;
    if (!(fast_log(uniform(&c->random)) < b.beta * (gain - supposed))) return;
    VECTOR EACH(i, m) residual[i] += change[i];
    g->gain[c->number] += gain;
    store(c, &group, slots, first, last);
}

/* Add `sign` times the background's shares of all the templates to the chain's `shift`. */
static void add_shares(const Chain *c, double sign, double *shift) {
    EACH(i, c->count) EACH(j, c->g->background)
        shift[j] += sign * template_at(c, c->order[i])[c->width + j];
}

INLINE int64_t raw_size(const Given *g) { return L * PER_POINT * g->most_nodes + g->background; }

static int64_t room(const Given *g) {
    int64_t templates = (g->slots + K) * (PER_POINT * g->window + g->background), factor = 0;
#if CORRELATED
    factor = g->n * sizeof(Point) / sizeof(double);
#endif
    return templates + 2 * g->longest + ROOM(g->longest) + raw_size(g) + sizeof(Gaussian) / 8 + factor;
}

/* The whole work of one chain. */
static void work(const Given *g, int64_t number, double *scratch) {
    if (!g->chosen[number]) return;
    int64_t m = PER_POINT * g->n, cells = number * g->slots, longest = g->longest;
    Chain chain = {
        .g = g, .random = stream(g->seed, number), .number = number, .width = PER_POINT * g->window,
        .shared = g->shared + number * g->globals, .noise = {g->weight + number * g->weight_step},
        .residual = g->residual + number * m, .shapes = g->shapes + cells * D,
        .coefficients = g->coefficients + cells * L, .values = g->values + cells * P,
        .alive = g->alive + cells, .order = g->order + cells, .templates = scratch,
    }, *c = &chain;
    c->change = template_at(c, g->slots + K), c->data = c->change + longest, c->room = c->data + longest;
    c->raw = c->room + ROOM(longest), c->gaussian = (Gaussian *)(c->raw + raw_size(g));
    c->noise.factor = (double *)(c->gaussian + 1), factorise_noise(g, number, &c->noise);
    int64_t all[2] = {0, g->n};
    EACH(s, g->slots) if (c->alive[s]) {
        render(c, c->shapes + s * D, c->values + s * P, all, template_at(c, s));
        add(c, c->shapes + s * D, template_at(c, s), -1, all, c->residual), c->count++;
    }
    /* A background that has globals follows only the changes from here on. */
    double *shift = g->shift + number * g->background;
    add_shares(c, 1, shift);
    if (!g->integrated) EACH(j, g->background) {
        EACH(i, m) c->change[i] = shift[j] * g->slopes[j * m + i] * c->noise.weight[i];
        decorrelate(g, &c->noise, c->change, 1, 0);
        EACH(i, m) c->residual[i] -= c->change[i];
    }

    double scheduled = g->visits[g->blocks], total = scheduled + PER_INDIVIDUAL * CELLS * g->slots;
    int64_t every[2] = {0, g->blocks};
    EACH(t, (int64_t)ceil(*g->length * total)) {
        if (uniform(&c->random) * total < scheduled) {
            visit(c, among(&c->random, g->visits, every), false);
            continue;
        }
        int64_t slot = one_of(&c->random, g->slots);
        if (!c->alive[slot]) continue;
        double place = (c->shapes[slot * D + AXIS] - g->low) / g->cell;
        int64_t index = smaller(larger(place, 0), g->runs + CELLS - 2);
        index -= one_of(&c->random, CELLS);
        if (index >= 0 && index < g->runs) visit(c, index, true);
    }
    add_shares(c, -1, shift);
}
