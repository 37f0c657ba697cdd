/* From theta to the noise of a step, with sigma at the step's state and middle; and the transpose. */

static int load_theta(const Stepper *s, const Theta *it, int n) {
  for (long k = 0; k < s->owned; k++) it->values[k] = it->unknown[n * s->owned + k] / it->scale[k];
  return halo(s, it->values, 0);
}

static int theta_forward(const Stepper *s, const Sweep *sweep, int n, double *z) {
  const Theta *it = sweep->theta;
  TRY(load_theta(s, it, n));
  for (int j = 0; j < s->noise_count; j++) {
    double *share = s->noises[j].work;
    zero(s->noises[j].size, share);
    assemble(it->sigma_star[j], n, 0, sweep->times[n] + sweep->dts[n] / 2, share);
    TRY(colour(s, j, z, share, 1));
  }
  scale(s->controls, z, sweep->dts[n]);
  return 0;
}

/* `dz` is the derivative with respect to the step's noise, and p that to its state. */
static int theta_backward(const Stepper *s, const Sweep *sweep, int n, double *dz, double *p) {
  const Theta *it = sweep->theta;
  const double dt = sweep->dts[n], time = sweep->times[n] + dt / 2;
  double *r = s->work;
  TRY(load_theta(s, it, n));
  for (int j = 0; j < s->noise_count; j++) TRY(colour(s, j, dz, it->etas[j], 0));
  zero(s->size, r);
  assemble(it->sigma, n, 0, time, r);
  TRY(halo(s, r, 1));
  for (long k = 0; k < s->owned; k++) it->gradient[n * s->owned + k] = dt * r[k] / it->scale[k];
  if (!it->bend) return 0;
  zero(s->size, r);
  assemble(it->bend, n, 0, time, r);
  TRY(halo(s, r, 1));
  add(s->owned, p, p, dt, r);
  return 0;
}
