/* The stages of the fully implicit scheme: SNES's callbacks, and the Jacobian that they assemble.
   The unknown is the increment K, with the residual M K / dt - F(Y0 + d K). */

/* Assembles M / dt - d F' at the stage's state. The solver refactorises at its next use. */
static int linearise(const Stepper *s, const Sweep *sweep, int n, int i) {
  Newton *it = sweep->newton;
  zero(it->cell_entries, it->entries);
  element_tensors(it->jacobian, n, i, when(s, sweep, n, i), it->entries);
  for (long k = 0; k < it->cell_entries; k++) it->entries[k] *= -s->d;
  for (long k = 0; k < it->mass_entries; k++) it->entries[it->cell_entries + k] = it->mass[k] / sweep->dts[n];
  it->dt = sweep->dts[n];
  TRY(assemble_terms(s, it->low_rank, n, i, when(s, sweep, n, i)));
  return ((int (*)(void *, double *, int))s->petsc.set_values)(it->matrix, it->entries, 1);
}

static int copy_from(const Stepper *s, void *vec, double *out) {
  double *values;
  TRY(((int (*)(void *, double **))s->petsc.read)(vec, &values));
  memcpy(out, values, s->owned * sizeof *out);
  return ((int (*)(void *, double **))s->petsc.restore_read)(vec, &values);
}

/* Puts the stage's state for the increment `vec` on the tape. */
static int load(Newton *it, void *vec) {
  const Stepper *s = it->stepper;
  double *y = row(it->sweep->tape, it->step, it->stage + 1);
  TRY(copy_from(s, vec, it->increment));
  add(s->owned, y, it->base, s->d, it->increment);
  return halo(s, y, 0);
}

int newton_residual(void *snes, void *increment, void *out, void *context) {
  Newton *it = context;
  const Stepper *s = it->stepper;
  double *r = s->work, *mk = r + 3 * s->size, *values;
  TRY(load(it, increment) || residual(s, it->sweep, it->step, it->stage, r));
  TRY(apply(s, &s->mass, it->increment, mk));
  TRY(((int (*)(void *, double **))s->petsc.write)(out, &values));
  for (long k = 0; k < s->owned; k++) values[k] = mk[k] / it->sweep->dts[it->step] - r[k];
  for (int k = 0; k < s->fixed_count; k++)
    if (s->fixed[k] < s->owned) values[s->fixed[k]] = 0;
  return ((int (*)(void *, double **))s->petsc.restore_write)(out, &values);
}

/* An old factorisation serves for as long as it converges quickly. */
int newton_jacobian(void *snes, void *increment, void *matrix, void *factored, void *context) {
  Newton *it = context;
  it->fresh = it->stale;
  return it->stale && (load(it, increment) || linearise(it->stepper, it->sweep, it->step, it->stage));
}

/* SNES has solved with the sparse part alone. This amends its step before the line search. */
int newton_step(void *search, void *increment, void *step, void *changed, void *context) {
  Newton *it = context;
  const Stepper *s = it->stepper;
  double *x = it->low_rank->work + s->size, *values;
  TRY(copy_from(s, step, x));
  const int failed = amend(s, it->low_rank, &it->rough, 0, x);
  TRY(((int (*)(void *, double **))s->petsc.write)(step, &values));
  for (long k = 0; k < s->owned; k++) values[k] = failed ? NAN : x[k]; /* which fails the stage */
  return ((int (*)(void *, double **))s->petsc.restore_write)(step, &values);
}

/* Judges each field by its own size, as their units differ. */
int newton_test(void *snes, long its, double xnorm, double ynorm, double fnorm, int *reason, void *context) {
  enum { ITERATING = 0, CONVERGED = 4, DIVERGED = -4 };
  Newton *it = context;
  const Stepper *s = it->stepper;
  const double *y = row(it->sweep->tape, it->step, it->stage + 1);
  double changes[it->fields], sizes[it->fields], largest = 0, slowest = 0;
  *reason = !(fnorm < 1e300) ? DIVERGED : fnorm == 0 ? CONVERGED : ITERATING;
  if (*reason) return 0;

  for (int f = 0; f < it->fields; f++) changes[f] = sizes[f] = 0;
  for (long k = 0; k < s->owned; k++) {
    const double change = s->d * (it->increment[k] - it->previous[k]);
    changes[it->field_of[k]] += change * change, sizes[it->field_of[k]] += y[k] * y[k];
    it->previous[k] = it->increment[k];
  }
  if ((int)its == 0) {
    zero(it->fields, it->changes);
    return 0;
  }
  for (int f = 0; f < it->fields; f++) {
    TRY(total(s, changes + f) || total(s, sizes + f));
    changes[f] = sqrt(changes[f]), sizes[f] = sqrt(sizes[f]), largest = fmax(largest, sizes[f]);
  }
  *reason = CONVERGED;
  for (int f = 0; f < it->fields; f++) {
    if (it->changes[f] < 0) continue; /* at its rounding error */
    const double ratio = it->changes[f] ? changes[f] / it->changes[f] : 1;
    const int stuck = it->changes[f] && ratio > 0.9;
    if (stuck && changes[f] <= fmax(it->fresh ? 1e-7 * sizes[f] : 0, 1e-13 * largest)) {
      it->changes[f] = -1;
      continue;
    }
    if (changes[f] * fmin(ratio, 1) > it->tolerance * sizes[f]) {
      *reason = ITERATING;
      if (it->changes[f]) slowest = fmax(slowest, ratio);
    }
    it->changes[f] = changes[f];
  }
  it->stale = it->careful || slowest > it->contraction;
  return 0;
}

/* Solves a stage whose row of the tape holds Y0, and gives K. `boundary` is K on the Dirichlet
   dofs. It begins from the last stage's K, and failing that, with care, from the last state. */
static int newton(const Stepper *s, const Sweep *sweep, int n, int i, const double *boundary, double *out) {
  Newton *it = sweep->newton;
  double *y = row(sweep->tape, n, i + 1), *last = row(sweep->tape, n, i);
  const double growth = n && !i ? sweep->dts[n] / sweep->dts[n - 1] : n || i;
  int reason = -1;
  it->stepper = s, it->sweep = sweep, it->step = n, it->stage = i;
  memcpy(it->base, y, s->size * sizeof *y);
  for (it->careful = 0; it->careful < 2 && reason < 0; it->careful++) {
    for (long k = 0; k < s->owned; k++)
      out[k] = it->careful || !growth ? (last[k] - it->base[k]) / s->d : growth * it->increment[k];
    for (int k = 0; k < s->fixed_count; k++) out[s->fixed[k]] = boundary ? boundary[k] : 0;
    it->stale |= it->careful || !growth || fabs(it->dt / sweep->dts[n] - 1) > it->contraction;
    TRY(place(s, it->unknown, out));
    const int failed = ((int (*)(void *, void *, void *))s->petsc.snes_solve)(it->snes, NULL, it->unknown);
    TRY(reset(s, it->unknown) || failed || ((int (*)(void *, int *))s->petsc.snes_reason)(it->snes, &reason));
  }
  memcpy(y, it->base, s->size * sizeof *y); /* the caller adds the increment */
  return reason < 0;
}
