/* Runs NLopt's SLSQP on the functions that CasADi wrote to model.c, with no Python in the loop. */
#include <nlopt.h>
#include "model.c"

typedef int generated(const double **, double **, long long *, double *, int);
struct pair { generated *value, *both; };

static void vector(unsigned m, double *values, unsigned n, const double *x, double *slopes, void *data) {
  const struct pair *functions = data;
  const double *inputs[8] = {x};
  double *outputs[8] = {values, slopes};
  (slopes ? functions->both : functions->value)(inputs, outputs, 0, 0, 0);
}

static double scalar(unsigned n, const double *x, double *slopes, void *data) {
  double value;
  vector(1, &value, n, x, slopes, data);
  return value;
}

void solve_all(int count, int n, int equalities, int inequalities, const double *lower,
               const double *upper, const double *tolerances, double *points) {
  struct pair f = {f_value, f_both}, h = {h_value, h_both}, g = {g_value, g_both};
  nlopt_opt solver = nlopt_create(NLOPT_LD_SLSQP, n);
  nlopt_set_min_objective(solver, scalar, &f);
  if (equalities) nlopt_add_equality_mconstraint(solver, equalities, vector, &h, tolerances);
  if (inequalities) nlopt_add_inequality_mconstraint(solver, inequalities, vector, &g, tolerances);
  nlopt_set_lower_bounds(solver, lower);
  nlopt_set_upper_bounds(solver, upper);
  nlopt_set_xtol_rel(solver, 1e-6);
  nlopt_set_maxeval(solver, 500);
  for (double value, *x = points; x < points + count * n; x += n) nlopt_optimize(solver, x, &value);
  nlopt_destroy(solver);
}
