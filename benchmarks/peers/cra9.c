/* CRA 9's closed loop with plateau rules and all 15 indicators, from given starts and noise.
   LANES replicates advance together: 1 is plain C, and more vectorises. Arrays are by block, row and lane. */
#include <math.h>

enum { R, K, P, BMSY, BMIN, RATE, BIOMASS, INDEX, TAC, STOCK_ROWS };
enum { LEFT, RIGHT, HEIGHT, CLOSE, SHAPE, SLOPE, MIN_CHANGE, MAX_CHANGE, LATENT, RULE_ROWS };
enum { YEARS = 50, INDICATORS = 15 };
#define EACH _Pragma("omp simd") for (int i = 0; i < LANES; i++)

static inline double least(double a, double b) { return a < b ? a : b; }
static inline double most(double a, double b) { return a > b ? a : b; }

static void project(const double *rule, const double (*stock)[LANES], const double (*deviation)[LANES],
                    const double (*catchability)[LANES], double other, double (*restrict out)[LANES]) {
  double biomass[LANES], index[LANES], tac[LANES], changed[LANES], rising[LANES];
  const double left = rule[LEFT], right = rule[RIGHT], height = rule[HEIGHT], close = rule[CLOSE], shape = rule[SHAPE],
               slope = rule[SLOPE], smallest = rule[MIN_CHANGE], largest = rule[MAX_CHANGE],
               no_rise = rule[LATENT] > 0, no_cut = rule[LATENT] == 1;
  EACH {
    biomass[i] = stock[BIOMASS][i], index[i] = stock[INDEX][i], tac[i] = stock[TAC][i], changed[i] = 0;
    for (int k = 0; k < INDICATORS; k++) out[k][i] = 0;
    out[0][i] = out[2][i] = out[3][i] = out[5][i] = out[8][i] = 1e300;
  }
  for (int year = 0; year < YEARS; year++) {
    const double counted = year ? 200.0 / (YEARS - 1) : 0;
    EACH rising[i] = least(most((index[i] - close) / (left - close), 0), 1);
    if (shape != 1) EACH rising[i] = rising[i] > 0 ? exp(shape * log(most(rising[i], 1e-300))) : 0;
    EACH {
      double B = biomass[i], old = tac[i];
      double new = height * (rising[i] + slope * most(index[i] - right, 0) / left);
      double change = new - old, cap = old > 0 ? largest * old : 1e300;
      new = least(most(new, old - cap), old + cap);
      new = fabs(change) < smallest * old ? old : new;
      new = changed[i] * (new > old ? no_rise : no_cut) > 0 ? old : new;

      double sport = stock[RATE][i] * B, wanted = new + sport + other;
      double total = least(wanted, 0.75 * B), taken = total / wanted, seen = catchability[year][i] * B;
      double production = stock[R][i] / stock[P][i] * B * (1 - exp(stock[P][i] * log(B / stock[K][i])));
      biomass[i] = most(B + production + deviation[year][i] - total, 1);
      index[i] = seen, tac[i] = new, changed[i] = new != old ? 1.0 : 0.0;

      out[0][i] = least(out[0][i], B), out[1][i] += B * (1.0 / YEARS), out[2][i] = least(out[2][i], new);
      out[3][i] = least(out[3][i], taken * new), out[4][i] += taken * new * (1.0 / YEARS);
      out[5][i] = least(out[5][i], taken * sport), out[6][i] += taken * sport * (1.0 / YEARS);
      out[7][i] += total * (1.0 / YEARS), out[8][i] = least(out[8][i], seen), out[9][i] += seen * (1.0 / YEARS);
      out[10][i] += counted * fabs(new - old) / most(new + old, 1e-300);
      out[11][i] += B < stock[BMIN][i] ? 100.0 / YEARS : 0, out[12][i] += B < stock[BMSY][i] ? 100.0 / YEARS : 0;
      out[13][i] += B < 0.2 * stock[K][i] ? 100.0 / YEARS : 0, out[14][i] = B <= 1 ? 100 : out[14][i];
    }
  }
}

void evaluate(int count, int blocks, const double (*rules)[RULE_ROWS], const double (*stock)[STOCK_ROWS][LANES],
              const double (*deviation)[YEARS][LANES], const double (*catchability)[YEARS][LANES], double other,
              double (*out)[INDICATORS][LANES]) {
#pragma omp parallel for
  for (int block = 0; block < blocks; block++)
    for (int rule = 0; rule < count; rule++)
      project(rules[rule], stock[block], deviation[block], catchability[block], other, out[block * count + rule]);
}
