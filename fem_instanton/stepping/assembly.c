/* Runs FFCx's kernels over a mesh, on values that they read from tapes. */
#include <math.h>
#include <string.h>

#define TRY(call) do { if (call) return 1; } while (0)

typedef void (*Tabulate)(double *, const double *, const double *, const double *, const int *,
                         const unsigned char *, void *);

static double *row(const Tape *tape, long step, int stage) {
  return tape->data + step * tape->step + stage * tape->stage;
}

static void zero(long n, double *x) { memset(x, 0, n * sizeof *x); }

static void scale(long n, double *x, double a) {
  for (long k = 0; k < n; k++) x[k] *= a;
}

/* out = x + a y; out may be x. */
static void add(long n, double *out, const double *x, double a, const double *y) {
  for (long k = 0; k < n; k++) out[k] = x[k] + a * y[k];
}

/* The inner loops have a handful of turns, which vector code only slows down. */
#if defined(__GNUC__) && !defined(__clang__)
__attribute__((optimize("no-tree-vectorize", "no-tree-loop-distribute-patterns")))
#endif
static void integrate(const Integral *integral, long step, int stage, double *restrict out) {
  const Integral it = *integral;
  const double *sources[it.input_count + 1];
  double w[it.input_width + 1], result[it.width];
  for (int j = 0; j < it.input_count; j++) sources[j] = row(it.inputs[j].tape, step, stage);
  for (int k = 0; k < it.width; k++) result[k] = 0;
  for (long e = 0; e < it.entities; e++) {
    for (int j = 0; j < it.input_count; j++) {
      const Gather g = it.inputs[j];
      for (int k = 0; k < g.width; k++) w[g.offset + k] = sources[j][g.dofs[e * g.width + k]];
    }
    ((Tabulate)it.tabulate)(result, w, it.constants, it.x + e * it.x_width,
                            it.local ? it.local + e * it.sides : NULL,
                            it.permutation ? it.permutation + e * it.sides : NULL, NULL);
    for (int k = 0; k < it.width; k++) {
      out[it.dofs[e * it.width + k]] += result[k];
      result[k] = 0;
    }
  }
}

/* The same for a kernel that takes LANES cells at once. The last cell also fills idle lanes. */
#if defined(__GNUC__) && !defined(__clang__)
__attribute__((optimize("no-tree-vectorize")))
#endif
static void integrate_lanes(const Integral *integral, long step, int stage, double *restrict out) {
  const Integral it = *integral;
  const double *sources[it.input_count + 1];
  _Alignas(64) double w[it.input_width + 1][LANES], result[it.width][LANES];
  for (int j = 0; j < it.input_count; j++) sources[j] = row(it.inputs[j].tape, step, stage);
  for (long e = 0; e < it.entities; e += LANES) {
    for (int j = 0; j < it.input_count; j++) {
      const Gather g = it.inputs[j];
      for (int k = 0; k < g.width; k++) {
        const int *dofs = g.dofs + e * g.width + k * LANES;
        for (int l = 0; l < LANES; l++) w[g.offset + k][l] = sources[j][dofs[l]];
      }
    }
    memset(result, 0, sizeof result);
    ((Tabulate)it.tabulate)(*result, *w, it.constants, it.x + e * it.x_width, NULL, NULL, NULL);
    for (int k = 0; k < it.width; k++) {
      const int *dofs = it.dofs + e * it.width + k * LANES;
      if (e + LANES > it.entities) zero(e + LANES - it.entities, result[k] + it.entities - e);
      for (int l = 0; l < LANES; l++) out[dofs[l]] += result[k][l];
    }
  }
}

#if defined(__GNUC__) && !defined(__clang__)
__attribute__((optimize("no-tree-loop-vectorize")))
#endif
static void multiply(const Product *product, const double *restrict in, double *restrict out) {
  const Product it = *product;
  for (long s = 0; s < it.slices; s++) {
    double sums[LANES] = {0};
    for (long k = it.starts[s]; k < it.starts[s + 1]; k += LANES)
      for (int l = 0; l < LANES; l++) sums[l] += it.values[k + l] * in[it.columns[k + l]];
    for (int l = 0; l < LANES; l++) out[it.rows[s * LANES + l]] += sums[l];
  }
}

/* Fills in the integrals that a form reads. Collective, if there are any. */
static void evaluate(const Form *form, long step, int stage, double time) {
  for (const Functional *it = form->functionals; it < form->functionals + form->functional_count; it++) {
    *form->share = 0;
    assemble(it->form, step, stage, time, form->share);
    *it->value = *form->share;
    if (form->shares && ((int (*)(void *, double *))form->sum)(form->shares, it->value)) *it->value = NAN;
  }
}

void assemble(const Form *form, long step, int stage, double time, double *out) {
  evaluate(form, step, stage, time);
  for (const Product *it = form->products; it < form->products + form->product_count; it++)
    multiply(it, row(it->tape, step, stage), out);
  for (const Integral *it = form->integrals; it < form->integrals + form->count; it++) {
    if (it->time >= 0) it->constants[it->time] = time;
    if (it->entities) (it->lanes > 1 ? integrate_lanes : integrate)(it, step, stage, out);
  }
}

/* Adds each entity's own matrix of a bilinear form to its place in `out`. */
static void element_tensors(const Form *form, long step, int stage, double time, double *out) {
  evaluate(form, step, stage, time);
  for (int i = 0; i < form->count; i++) {
    const Integral it = form->integrals[i];
    double w[it.input_width + 1];
    if (it.time >= 0) it.constants[it.time] = time;
    for (long e = 0; e < it.entities; e++, out += it.width * it.width) {
      for (int j = 0; j < it.input_count; j++) {
        const Gather g = it.inputs[j];
        const double *source = row(g.tape, step, stage);
        for (int k = 0; k < g.width; k++) w[g.offset + k] = source[g.dofs[e * g.width + k]];
      }
      ((Tabulate)it.tabulate)(out, w, it.constants, it.x + e * it.x_width,
                              it.local ? it.local + e * it.sides : NULL,
                              it.permutation ? it.permutation + e * it.sides : NULL, NULL);
    }
  }
}
