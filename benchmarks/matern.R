# Rscript matern.R FOLDER HAS_COUNTS. The folder holds y.txt and matern.cpp, which is compiled once.
# Prints the CPU seconds for the mode and all standard errors, without that compile.
suppressMessages({library(TMB); library(Matrix)})
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
if (!file.exists(paste0("matern", .Platform$dynlib.ext))) compile("matern.cpp", framework = "TMBad")
dyn.load(dynlib("matern"))
y <- scan("y.txt", quiet = TRUE)
side <- sqrt(length(y))
line <- crossprod(diff(as(Diagonal(side), "CsparseMatrix")))
stiffness <- kronecker(line, Diagonal(side)) + kronecker(Diagonal(side), line)
general <- function(x) as(as(x, "generalMatrix"), "TsparseMatrix")
data <- list(
  y = y, has_counts = as.integer(arguments[2]), mass = general(Diagonal(length(y))),
  stiffness = general(stiffness), squared = general(stiffness %*% stiffness)
)
start <- list(log_kappa = -1, log_tau = 0, level = 0, field = 0 * y)
used <- system.time({
  objective <- MakeADFun(data, start, random = c("field", "level"), DLL = "matern", silent = TRUE)
  stopifnot(nlminb(objective$par, objective$fn, objective$gr)$convergence == 0)
  sdreport(objective)
})
cat("\n", used[["user.self"]] + used[["sys.self"]], "\n")
