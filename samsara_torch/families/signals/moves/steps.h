/* One reversible jump within a block, in three parts.
 *
 * 1. The shapes of up to two individuals change, or they are born or die.
 * 2. The neighbours' shapes are refitted: drawn about a Gauss-Newton step.
 * 3. The linear coefficients of newcomers are drawn from their Gaussian conditional. All others keep
 *    their whitened offset from their conditional mean, so they make up for the change.
 */

#define SLOPE_STEP 1e-3   /* of a resolution, in finite differences */
#define UNFITTED 0.6      /* the share of steps without a refit, which costs five and fails where two coincide */
#define NEAR 1.0          /* otherwise neighbours are refitted within a distance from this */
#define FAR 12.0          /* to this many resolutions, drawn log-uniformly */
#define CAREFUL 0.2       /* the share of refits that iterate, as a curved ridge needs */
#define ITERATIONS 3      /* in those */
#define DAMPED 0.3        /* the share of refits that are shortened, for skewed or bounded posteriors */
#define SHORTEST 0.01     /* down to this many resolutions */
#define GENTLEST 0.1      /* the least renewal of a coefficient, which may be pressed to its bound */
#define KEPT 0.4          /* the share of random walks that leave it alone, for the same reason */
#define BOTH 0.25         /* the share of splits and merges in which both halves move */
#define PAIRS 0.15        /* the share of plain steps that are of a close pair */
#define LEAST_STRETCH 0.05 /* the spread of the log of a stretch is log-uniform from this to 1 */
#define SHARPEST 20.0     /* a refit's log density is taken to stay below this in each coordinate */

enum { REFIT, WALK, STRETCH, SPLIT, REPLACE };

/* A step that changes the count runs in either direction, with equal chances. */
static const struct { int kind, fewer, more; double share; } STEPS[] = {
    {REFIT, 1, 1, 0.14},   /* an individual is refitted, and nothing else changes */
    {WALK, 1, 1, 0.10},    /* a random walk */
    {STRETCH, 2, 2, 0.06}, /* a pair moves apart or together */
    {SPLIT, 1, 2, 0.24},
    {REPLACE, 0, 1, 0.24}, /* by draws from the mixture proposal: a birth or a death */
    {REPLACE, 1, 1, 0.07},
    {REPLACE, 2, 2, 0.09}, /* a pair may have modes that neither reaches alone */
    {REPLACE, 1, 2, 0.04},
    {REPLACE, 0, 2, 0.02}, /* two close ones may cancel each other, and then neither can die alone */
};

INLINE double *series_at(const Block *b, const Group *group, int s) {
    return b->room + (3 * s + group->buffer[s]) * L * b->m;
}

/* Whether `shape` is in the block, and within the bounds of its parameters. */
NOINLINE bool inside(const Block *b, const double *shape) {
    double unit[L] = {1}, theta[P];
    bool found = shape[AXIS] >= b->edges[0] && shape[AXIS] < b->edges[1];
    individual(b->g->k, shape, unit, theta);
    EACH(p, P) found &= theta[p] >= b->g->limits[p] && theta[p] <= b->g->limits[P + p];
    return found;
}

/* The products of the series in place `s` with the data, and with those that are `known`. */
NOINLINE void measure(const Block *b, Group *group, int s, const bool *known) {
    const double *own = series_at(b, group, s);
    EACH(l, L) {
        int64_t i = s * L + l, m = b->m;
        group->match[i] = dot(own + l * m, b->data, m);
        EACH(t, K) if (known[t] || t == s) EACH(j, t == s ? l + 1 : L) {
            double found = dot(own + l * m, series_at(b, group, t) + j * m, m);
            group->gram[i][t * L + j] = group->gram[t * L + j][i] = found;
        }
    }
}

/* Evaluate the `moved` individuals, into buffers that neither `one` nor `other` holds. */
NOINLINE void evaluate(const Block *b, Group *group, const bool *moved, const Group *one,
                     const Group *other) {
    bool known[K];
    EACH(s, K) known[s] = group->alive[s] && !moved[s];
    EACH(s, K) if (moved[s]) {
        int buffer = 0;
        while (buffer == one->buffer[s] || buffer == other->buffer[s]) buffer++;
        group->buffer[s] = buffer;
        series_of(b, group->shape[s], group->shape[s], series_at(b, group, s));
        decorrelate(b->g, b->noise, series_at(b, group, s), L, b->m);
        measure(b, group, s, known), known[s] = true;
    }
}

/* Those that are marked `last` come last. `slopes` [extra, m] are the signal's, by each shift. */
NOINLINE bool factorise(const Block *b, const Group *group, const bool *last, const double *slopes,
                      int extra, Gaussian *f) {
    const Given *g = b->g;
    int index[K * L], own = 0;
    f->count = 0;
    EACH(turn, 2) EACH(s, K) if (group->alive[s] && (last && last[s]) == turn) {
        f->places[f->count++] = s;
        EACH(l, L) index[own++] = s * L + l;
    }
    int size = f->size = own + extra;
    int64_t m = b->m;
    double inverse[K * (L + D)];
    EACH(i, size + 1) EACH(j, i + (i < size)) {
        const double *row = i < size ? slopes + (i - own) * m : b->data;
        double x, precision = j < own ? g->precision : 1;
        if (j >= own) x = dot(row, slopes + (j - own) * m, m);
        else if (i < own) x = group->gram[index[i]][index[j]];
        else if (i == size) x = group->match[index[j]];
        else x = dot(row, series_at(b, group, index[j] / L) + index[j] % L * m, m);
        x = b->beta * x + (i == j ? precision : i == size && j < own ? precision * g->mean : 0);
        EACH(q, j) x -= f->lower[i][q] * f->lower[j][q];
        if (j < i) f->lower[i][j] = x * inverse[j];
        else if (x > 0) inverse[i] = 1 / (f->lower[i][i] = sqrt(x));
        else return false;
    }
    return true;
}

/* Entry `i` of `x`, given the later ones and its whitened offset from its conditional mean. */
INLINE double coloured(const Gaussian *f, int i, const double *x, double white) {
    white += f->lower[f->size][i];
    for (int j = i + 1; j < f->size; j++) white -= f->lower[j][i] * x[j];
    return white / f->lower[i][i];
}

INLINE double whitened(const Gaussian *f, int i, const double *x) {
    return (x[i] - coloured(f, i, x, 0)) * f->lower[i][i];
}

/* The log density of the entries from `first` on, given their `white` offsets. */
static double log_gaussian(const Gaussian *f, int first, const double *white) {
    double volume = 1, squares = 0;
    for (int i = first; i < f->size; i++) volume *= f->lower[i][i], squares += square(white[i]);
    return fast_log(volume) - (squares + (f->size - first) * LOG_TURN) / 2;
}

/* A doubtful source is pressed against its prior's floor, where few Gaussian draws would land. So the
 * floor's fourth power is added to a drawn amplitude's, or for `sign` -1 taken off it again.
 * Scales `c` [L] so, and returns the log Jacobian of the way up. */
static double lift(double floor, int sign, double *c) {
    double power = 0;
    EACH(l, L) power += c[l] * c[l];
    double factor = sqrt(sqrt(1 + sign * square(square(floor) / power)));
    EACH(l, L) c[l] *= factor;
    return sign * (L - 4) * fast_log(factor);
}

/* Go between the coefficients and their `white` offsets: to the coefficients if `drawing`. Those of
 * the `drawn` individuals come last, and are lifted over `floor`. Returns the log density of all. */
NOINLINE double transport(const Block *b, Group *group, const bool *drawn, double floor, bool drawing,
                        double *white) {
    Gaussian *f = b->gaussian;
    double x[K * L], log_jacobian = 0;
    if (!factorise(b, group, drawn, NULL, 0, f)) return NAN;
    for (int rank = f->count - 1; rank >= 0; rank--) {
        double *c = group->c[f->places[rank]], *own = x + rank * L;
        bool lifted = floor > 0 && drawn[f->places[rank]];
        if (!drawing) memcpy(own, c, L * sizeof(double));
        if (!drawing && lifted) log_jacobian += lift(floor, -1, own);
        for (int i = rank * L + L - 1; i >= rank * L; i--)
            if (drawing) x[i] = coloured(f, i, x, white[i]); else white[i] = whitened(f, i, x);
        if (drawing && lifted) log_jacobian += lift(floor, 1, own);
        memcpy(drawing ? c : own, drawing ? own : c, L * sizeof(double));
    }
    return log_gaussian(f, 0, white) - log_jacobian;
}

/* Set the `fit`, which is the log-likelihood less a constant, and the log target. */
NOINLINE void assess(const Block *b, Group *group) {
    const double *c = group->c[0];
    group->fit = 0, group->log_target = b->by_count[group->count];
    EACH(s, K) if (group->alive[s]) {
        double log_prior;
        density(b->g->k, b->shared, group->theta[s], &log_prior), group->log_target += log_prior;
        for (int i = s * L; i < (s + 1) * L; i++) {
            double pull = group->match[i];
            EACH(j, K * L) if (group->alive[j / L]) pull -= group->gram[i][j] * c[j] / 2;
            group->fit += c[i] * pull;
        }
    }
    group->log_target += b->beta * group->fit;
}

/* Which shapes are refitted, and how. A shift is in units of `reach` resolutions. */
typedef struct {
    bool free[K];
    int count, iterations;
    double reach;
} Refit;

/* The Gaussian of the free shapes' shifts. All but the last iteration move the `group`, whose series
 * then avoid the buffers of `one` and `other`. */
NOINLINE bool aim(const Block *b, Group *group, const Refit *refit, const Group *one,
                const Group *other, Gaussian *f) {
    const Given *g = b->g;
    int64_t m = b->m;
    double *slopes = b->room + 3 * K * L * m, *near = slopes + K * D * m, x[K * (L + D)];
    for (int left = refit->iterations;;) {
        int extra = 0;
        EACH(s, K) if (refit->free[s]) EACH(d, D) {
            double nudged[D], *restrict slope = slopes + extra++ * m;
            double *own = CORRELATED ? near + L * m : series_at(b, group, s);
            if (CORRELATED && !d) series_of(b, group->shape[s], group->shape[s], own);
            memcpy(nudged, group->shape[s], sizeof nudged), nudged[d] += SLOPE_STEP * g->widths[d];
            series_of(b, nudged, group->shape[s], near);
            clear(slope, m);
            EACH(l, L) {
                double c = group->c[s][l] * refit->reach / SLOPE_STEP;
                VECTOR EACH(i, m) slope[i] += c * (near[l * m + i] - own[l * m + i]);
            }
        }
        decorrelate(g, b->noise, slopes, extra, m);
        if (!factorise(b, group, NULL, slopes, extra, f)) return false;
        if (!--left) return true;
        for (int i = f->size - 1; i >= 0; i--) x[i] = coloured(f, i, x, 0);
        EACH(rank, f->count) memcpy(group->c[f->places[rank]], x + rank * L, L * sizeof(double));
        const double *shift = x + f->count * L;
        EACH(s, K) if (refit->free[s]) EACH(d, D)
            group->shape[s][d] += *shift++ * refit->reach * g->widths[d];
        evaluate(b, group, refit->free, one, other);
    }
}

/* Draw the free shapes of `trial`. Returns their log density, or NaN if the step has failed. */
NOINLINE double draw_refit(const Block *b, Group *trial, const Refit *refit, const Group *old) {
    Gaussian *f = b->gaussian;
    double x[K * (L + D)], white[K * (L + D)], step[D];
    if (!aim(b, trial, refit, old, old, f)) return NAN;
    int first = f->count * L;
    for (int i = f->size - 1; i >= first; i--) x[i] = coloured(f, i, x, white[i] = normal(b->random));
    const double *shift = x + first;
    EACH(s, K) if (refit->free[s]) {
        EACH(d, D) step[d] = *shift++ * refit->reach * b->g->widths[d];
        if (!displace(b->g, trial->shape[s], step, trial->shape[s])) return NAN;
        if (!inside(b, trial->shape[s])) return NAN;
    }
    return log_gaussian(f, first, white);
}

/* The log density with which the reverse step would refit the free shapes back to `old`. */
NOINLINE double log_refit_back(const Block *b, const Group *trial, const Refit *refit, const Group *old) {
    Gaussian *f = b->gaussian;
    Group back = *old;
    double x[K * (L + D)], white[K * (L + D)];
    EACH(s, K) if (refit->free[s]) {
        memcpy(back.shape[s], trial->shape[s], sizeof back.shape[s]);
        memcpy(back.c[s], trial->c[s], sizeof back.c[s]), back.buffer[s] = trial->buffer[s];
    }
    EACH(s, K) if (refit->free[s]) measure(b, &back, s, back.alive);
    if (!aim(b, &back, refit, old, trial, f)) return NAN;
    int first = f->count * L, i = first;
    EACH(s, K) if (refit->free[s]) EACH(d, D) {
        double step = shortest(b->g, d, old->shape[s][d] - back.shape[s][d]);
        x[i++] = step / (refit->reach * b->g->widths[d]);
    }
    for (i = first; i < f->size; i++) white[i] = whitened(f, i, x);
    return log_gaussian(f, first, white);
}

/* The first part of a step. `before` and `after` are the places that it takes, and then fills. */
typedef struct {
    int kind, taken, filled, before[2], after[2];
    bool moved[K];    /* those that have a new shape */
    bool lost[K];     /* those whose coefficients are forgotten, or renewed */
    bool drawn[K];    /* those whose coefficients are drawn, or renewed */
    bool plain;       /* a birth or a death with no refit, which costs little */
    double share;     /* the point of a pair that stays is this far from the first to the second */
} Change;

/* A random place that is `alive` or not, other than `taken`. There must be one. */
static int pick(const Block *b, const Group *group, bool alive, int taken) {
    int places[K], found = 0;
    EACH(s, K) if (group->alive[s] == alive && s != taken) places[found++] = s;
    return places[one_of(b->random, found)];
}

/* Choose the kind of step and its individuals. False if the group has too few, or too many. */
static bool choose(const Block *b, const Group *old, Change *change) {
    int row = 0, rows = sizeof STEPS / sizeof *STEPS;
    for (double left = uniform(b->random); row < rows - 1 && (left -= STEPS[row].share) > 0;) row++;
    bool up = uniform(b->random) < 0.5, plain = uniform(b->random) < b->plain;
    int fewer = plain ? 0 : STEPS[row].fewer, more = STEPS[row].more;
    if (plain) more = uniform(b->random) < PAIRS ? 2 : 1;
    Change chosen = {plain ? REPLACE : STEPS[row].kind, up ? fewer : more, up ? more : fewer};
    *change = chosen, change->plain = plain;
    int count = old->count + change->filled - change->taken;
    if (old->count < change->taken || count > K || b->by_count[count] == -INFINITY) return false;
    EACH(j, change->taken) change->before[j] = pick(b, old, true, j ? change->before[0] : -1);
    EACH(j, change->filled)
        change->after[j] =
            j < change->taken ? change->before[j] : pick(b, old, false, j ? change->after[0] : -1);
    return true;
}

/* Make the `change` in `trial`. Returns its part of the log ratio, but for a merge's offset. */
NOINLINE double apply(const Block *b, const Group *old, Change *change, Group *trial) {
    const Given *g = b->g;
    Random *random = b->random;
    int first = change->taken ? change->before[0] : change->after[0];
    int second = change->taken > 1 ? change->before[1] : change->after[1];
    double log_ratio = 0, step[D], pull[D], *one = trial->shape[first], *two = trial->shape[second];
    bool direct = true;
    trial->count += change->filled - change->taken;
    EACH(j, change->taken) trial->alive[change->before[j]] = false;
    EACH(j, change->filled) trial->alive[change->after[j]] = true;
    if (change->kind == REPLACE) {
        int use = change->taken && change->filled;
        EACH(j, change->taken) {
            const double *own = old->shape[change->before[j]];
            log_ratio += j && !use ? log_offset_density(g, one, own) : log_shape_density(b, use, own);
            change->lost[change->before[j]] = true;
        }
        EACH(j, change->filled) {
            int s = change->after[j];
            double *own = trial->shape[s];
            if (j && !use) draw_offset(b, step);
            if (!(j && !use ? displace(g, one, step, own) : draw_shape(b, use, own))) return NAN;
            log_ratio -= j && !use ? log_offset_density(g, one, own) : log_shape_density(b, use, own);
            change->moved[s] = change->drawn[s] = true;
        }
        return log_ratio;
    }
    if (change->taken == 1 && change->filled == 1) {
        change->lost[first] = change->drawn[first] = true;
        if (change->kind == REFIT) return 0;
        double stride = log_uniform(random, b->finest, 1);
        EACH(d, D) step[d] = stride * g->widths[d] * normal(random);
        change->moved[first] = true;
        return displace(g, one, step, one) ? 0 : NAN;
    }
    /* The rest change the offset between a pair, from `apart` by `step`. */
    double share = uniform(random), factor = 0;
    change->share = share = change->kind == STRETCH ? share : larger(0, 1 - share / BOTH);
    if (change->taken == 1) {
        draw_offset(b, step), memcpy(two, one, sizeof step);
        change->drawn[second] = true;
    } else {
        if (change->kind == STRETCH) {
            double log_factor = normal(random) * log_uniform(random, LEAST_STRETCH, 1);
            factor = fast_exp(log_factor), log_ratio = D * log_factor;
        }
        EACH(d, D) {
            double apart = shortest(g, d, two[d] - one[d]);
            step[d] = (factor - 1) * apart;
            direct &= !g->period[d] || fabs(factor * apart) <= g->period[d] / 2;
        }
        change->lost[second] = change->kind == SPLIT;
    }
    EACH(d, D) direct &= change->taken > 1 || !g->period[d] || fabs(step[d]) <= g->period[d] / 2;
    EACH(d, D) pull[d] = -share * step[d], step[d] *= 1 - share;
    displace(g, one, pull, one), displace(g, two, step, two);
    change->moved[first] = share > 0, change->moved[second] = trial->alive[second];
    if (change->taken == 1) log_ratio -= log_offset_density(g, one, two);
    return direct ? log_ratio : NAN;
}

/* The individuals that last through the `change`, and lie within `radius` of one that it moves. Their
 * shapes are read from `group`, which is `old` on the way there and `trial` on the way back. */
NOINLINE void neighbours(const Block *b, const Change *change, const Group *old, const Group *trial,
                       const Group *group, double radius, bool *near) {
    radius *= b->g->widths[AXIS];
    EACH(s, K) {
        near[s] = false;
        if (!old->alive[s] || !trial->alive[s] || change->moved[s]) continue;
        double own = group->shape[s][AXIS];
        if (change->kind == REFIT) {
            near[s] = s == change->before[0] || fabs(own - group->shape[change->before[0]][AXIS]) < radius;
            continue;
        }
        EACH(t, K) {
            bool left = old->alive[t] && (change->moved[t] || !trial->alive[t]);
            near[s] |= left && fabs(own - old->shape[t][AXIS]) < radius;
            near[s] |= change->moved[t] && fabs(own - trial->shape[t][AXIS]) < radius;
        }
    }
}

/* The third part of a step. Returns its part of the log ratio. */
static double renew(const Block *b, const Change *change, Group *old, Group *trial) {
    /* Renewing only a part of an offset is the preconditioned Crank-Nicolson step. */
    bool small = change->kind == REFIT || change->kind == WALK, half = uniform(b->random) < 0.5;
    double fresh = small && half ? log_uniform(b->random, GENTLEST, 1) : 1;
    double floor = !small && half ? b->g->floor : 0, white[K * L];
    int lasting = trial->count;
    EACH(s, K) lasting -= change->drawn[s];
    double back = transport(b, old, change->lost, floor, false, white);
    if (back != back) return NAN;
    for (int i = lasting * L; i < trial->count * L; i++)
        white[i] = (fresh < 1 ? sqrt(1 - fresh * fresh) * white[i] : 0) + fresh * normal(b->random);
    return back - transport(b, trial, change->drawn, floor, true, white);
}

/* One Metropolis-Hastings step of `old`, and whether it was accepted. */
NOINLINE bool step(const Block *b, Group *old) {
    Random *random = b->random;
    Change change;
    if (!choose(b, old, &change)) return false;
    Group trial = *old;
    double log_ratio = apply(b, old, &change, &trial);
    if (!isfinite(log_ratio)) return false;
    EACH(s, K) if (change.moved[s] && !inside(b, trial.shape[s])) return false;

    Refit refit = {.iterations = uniform(random) < CAREFUL ? ITERATIONS : 1, .reach = 1};
    if (uniform(random) < DAMPED) refit.iterations = 1, refit.reach = log_uniform(random, SHORTEST, 1);
    double radius = change.plain || uniform(random) < UNFITTED ? 0 : log_uniform(random, NEAR, FAR);
    neighbours(b, &change, old, &trial, old, radius, refit.free);
    EACH(s, K) refit.count += refit.free[s];
    /* A split places the child by where the parent was before its refit. */
    bool merges = change.kind == SPLIT && change.taken == 2;
    const double *parent = change.share > 0 ? old->shape[change.before[0]] : trial.shape[change.before[0]];
    const double *child = old->shape[change.before[1]];
    if (merges && !refit.free[change.before[0]] && log_offset_density(b->g, parent, child) == -INFINITY)
        return false;
    evaluate(b, &trial, change.moved, old, old);
    if (refit.count) {
        bool again[K];
        if (!((log_ratio -= draw_refit(b, &trial, &refit, old)) > -INFINITY)) return false;
        neighbours(b, &change, old, &trial, &trial, radius, again);
        EACH(s, K) if (again[s] != refit.free[s]) return false;
    }
    if (merges && (log_ratio += log_offset_density(b->g, parent, child)) == -INFINITY) return false;
    evaluate(b, &trial, refit.free, old, old);

    if (change.kind != WALK || uniform(random) > KEPT) log_ratio += renew(b, &change, old, &trial);
    EACH(s, K) if (trial.alive[s]) individual(b->g->k, trial.shape[s], trial.c[s], trial.theta[s]);
    assess(b, &trial);

    double margin = trial.log_target - old->log_target + log_ratio - fast_log(uniform(random));
    if (!(margin > -refit.count * D * SHARPEST)) return false;
    if (refit.count) margin += log_refit_back(b, &trial, &refit, old);
    if (!(margin > 0)) return false;
    *old = trial;
    return true;
}
