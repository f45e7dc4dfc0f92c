// The model of forms.matern_field, for TMB.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_VECTOR(y);
  DATA_INTEGER(has_counts);
  DATA_SPARSE_MATRIX(mass);
  DATA_SPARSE_MATRIX(stiffness);
  DATA_SPARSE_MATRIX(squared);
  PARAMETER(log_kappa);
  PARAMETER(log_tau);
  PARAMETER(level);
  PARAMETER_VECTOR(field);
  Type kappa = exp(log_kappa);
  Eigen::SparseMatrix<Type> precision =
      exp(log_tau) * (kappa * kappa * mass + Type(2) * kappa * stiffness + squared);
  vector<Type> mean = level + field;
  Type log_density = dnorm(log_kappa, Type(-1), Type(1), true) +
                     dnorm(log_tau, Type(0), Type(1), true) + dnorm(level, Type(0), Type(3), true);
  log_density += has_counts ? dpois(y, vector<Type>(exp(mean)), true).sum()
                            : dnorm(y, mean, Type(0.3), true).sum();
  return density::GMRF(precision)(field) - log_density;
}
