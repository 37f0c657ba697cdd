/* The linearly implicit step of loop.c for RUNS runs at once, one in each vector lane.
   Every tape holds RUNS values for each dof, so that each index is read once for all of them. */

typedef double Values __attribute__((vector_size(8 * RUNS), aligned(8))); /* of one dof */

/* A cell's kernel takes all runs at once. Its tables are interleaved by RUNS cells. */
static void integrate_cells(const Integral *integral, Values *restrict out) {
  const Integral it = *integral;
  _Alignas(64) Values w[it.input_width + 1], x[it.x_width], result[it.width];
  for (long e = 0; e < it.entities; e++) {
    const long first = e - e % RUNS, lane = e % RUNS;
    for (int k = 0; k < it.x_width; k++) x[k] = (Values){0} + it.x[first * it.x_width + k * RUNS + lane];
    for (const Gather *g = it.inputs; g < it.inputs + it.input_count; g++) {
      const Gather from = *g;
      const Values *in = (Values *)from.tape->data;
      for (int k = 0; k < from.width; k++) w[from.offset + k] = in[from.dofs[first * from.width + k * RUNS + lane]];
    }
    for (int k = 0; k < it.width; k++) result[k] = (Values){0};
    ((Tabulate)it.tabulate)((double *)result, (double *)w, it.constants, (double *)x, NULL, NULL, NULL);
    for (int k = 0; k < it.width; k++) out[it.dofs[first * it.width + k * RUNS + lane]] += result[k];
  }
}

/* Any other kernel takes one run. */
static void integrate_runs(const Integral *integral, double *restrict out) {
  const Integral it = *integral;
  double w[it.input_width + 1], result[it.width];
  for (long e = 0; e < it.entities; e++)
    for (int run = 0; run < RUNS; run++) {
      for (const Gather *g = it.inputs; g < it.inputs + it.input_count; g++)
        for (int k = 0; k < g->width; k++) w[g->offset + k] = g->tape->data[(long)g->dofs[e * g->width + k] * RUNS + run];
      for (int k = 0; k < it.width; k++) result[k] = 0;
      ((Tabulate)it.tabulate)(result, w, it.constants, it.x + e * it.x_width, it.local ? it.local + e * it.sides : NULL,
                              it.permutation ? it.permutation + e * it.sides : NULL, NULL);
      for (int k = 0; k < it.width; k++) out[(long)it.dofs[e * it.width + k] * RUNS + run] += result[k];
    }
}

static void multiply_runs(const Product *product, Values *restrict out) {
  const Product it = *product;
  const Values *in = (Values *)it.tape->data;
  for (long s = 0; s < it.slices; s++) {
    Values sums[LANES] = {0};
    for (long k = it.starts[s]; k < it.starts[s + 1]; k += LANES)
      for (int l = 0; l < LANES; l++) sums[l] += it.values[k + l] * in[it.columns[k + l]];
    for (int l = 0; l < LANES; l++) out[it.rows[s * LANES + l]] += sums[l];
  }
}

#if defined(__GNUC__) && !defined(__clang__)
__attribute__((flatten, optimize("no-tree-loop-vectorize", "no-tree-loop-distribute-patterns")))
#endif
static void assemble_runs(const Form *form, double time, double *out) {
  for (int j = 0; j < form->product_count; j++) multiply_runs(form->products + j, (Values *)out);
  for (const Integral *it = form->integrals; it < form->integrals + form->count; it++) {
    if (it->time >= 0) it->constants[it->time] = time;
    if (it->lanes > 1) integrate_cells(it, (Values *)out);
    else integrate_runs(it, out);
  }
}

static void substitute(const Substitution *rows, Values *x) {
  const Substitution it = *rows;
  for (long r = 0; r < it.count; r++) {
    Values sum = {0};
    for (long k = it.starts[r]; k < it.starts[r + 1]; k++) sum += it.values[k] * x[it.columns[k]];
    x[it.targets[r]] = sum;
  }
}

/* Fills in the noises' values at one step, from the normal numbers of each lane's run. */
static int colour_runs(const Stepper *s, const Ensemble *e, const Advance *a, const long *runs, long step) {
  const double *mean = a->mean ? a->mean + step * s->controls : NULL, strength = a->strength;
  const float *xi[RUNS];
  for (int l = 0; l < RUNS; l++) xi[l] = a->xi + (runs[l] * a->steps + step) * s->controls;
  for (int j = 0; j < s->noise_count; j++) {
    const Noise *it = s->noises + j;
    double *restrict eta = e->etas[j];
    if (it->diagonal && !it->smooth.function) {
      for (long k = 0, at = it->offset; k < it->count; k++, at++) {
        Values z = {0};
        for (int l = 0; l < RUNS; l++) z[l] = xi[l][at];
        ((Values *)eta)[k] = it->diagonal[k] * (strength * z + (mean ? mean[at] : 0));
      }
      continue;
    }
    for (int l = 0; l < RUNS && (!l || runs[l] != runs[l - 1]); l++) {
      for (long k = it->offset; k < it->offset + it->count; k++) e->z[k] = (mean ? mean[k] : 0) + strength * xi[l][k];
      TRY(colour(s, j, e->z, it->work, 0));
      for (long k = 0; k < it->size; k++) eta[k * RUNS + l] = it->work[k];
    }
  }
  return 0;
}

int forward_runs(const Stepper *s, const Ensemble *e, const Advance *a) {
  const long size = s->size, looks = a->steps / a->stride;
  Values *u = (Values *)e->work, *y = u + size, *next = y + size, *r = next + size, *k = r + 2 * size;
  for (long first = 0; first < a->runs; first += RUNS) {
    long runs[RUNS]; /* spare lanes repeat the last, and are not looked at */
    for (int l = 0; l < RUNS; l++) {
      runs[l] = first + l < a->runs ? first + l : a->runs - 1;
      for (long j = 0; j < size; j++) u[j][l] = a->starts[runs[l] * size + j];
    }
    for (long step = 0; step < a->steps; step++) {
      TRY(colour_runs(s, e, a, runs, step));
      for (int i = 0; i < 2; i++) {
        for (long j = 0; j < size; j++) y[j] = i ? u[j] + s->a * k[j] : u[j], r[j] = (Values){0};
        assemble_runs(e->form, (step + s->nodes[i]) * e->dt, (double *)r);
        substitute(e->stages + i, r);
        for (long j = 0; j < size; j++) (i ? u : next)[j] = (i ? next : u)[j] + s->b[i] * k[j];
      }
      if ((step + 1) % a->stride) continue;
      for (int l = 0; l < RUNS && first + l < a->runs; l++)
        for (long j = 0; j < size; j++) a->seen[(runs[l] * looks + step / a->stride) * size + j] = u[j][l];
    }
  }
  return 0;
}

/* For each row of x, the nearest of `count` points, which are columns of coordinates in a `basis`.
   Runs are scored by it at every look, and BLAS is several times slower on such thin matrices. */
void nearest(long rows, long size, long rank, long count, const double *x, const double *basis,
             const double *points, int *found) {
  double gaps[count];
  for (long i = 0; i < rows; i++, x += size) {
    zero(count, gaps);
    for (long r = 0; r < rank; r++) {
      double coordinate = 0;
      for (long j = 0; j < size; j++) coordinate += basis[r * size + j] * x[j];
      for (long k = 0; k < count; k++) {
        const double gap = coordinate - points[r * count + k];
        gaps[k] += gap * gap;
      }
    }
    double least = gaps[0];
#pragma omp simd reduction(min : least)
    for (long k = 0; k < count; k++) least = gaps[k] < least ? gaps[k] : least;
    int k = 0;
    while (k < count - 1 && gaps[k] != least) k++;
    found[i] = k;
  }
}
