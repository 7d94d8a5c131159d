# nlmixr2's SAEM on phenobarbital as an ODE, at its defaults. Rscript saem.R phenobarbital.dta
suppressMessages(library(nlmixr2))
records <- read.table(commandArgs(TRUE)[1], header = TRUE)
records$EVID <- as.integer(records$AMT > 0)
records$LOW <- as.integer(records$APGR < 5)
records$LOGWGT <- log(records$WGT)
phenobarbital <- function() {
  ini({
    log_cl <- log(0.005)
    log_v <- 0
    log_apgar <- 0.01
    eta_cl ~ 0.1
    eta_v ~ 0.1
    sd <- 0.3
  })
  model({
    cl <- exp(log_cl + eta_cl) * WGT
    v <- exp(log_v + eta_v + log_apgar * LOW) * WGT
    d/dt(body) <- -cl / v * body
    level <- body / v
    level ~ prop(sd)
  })
}
fit <- nlmixr2(phenobarbital, records, "saem", saemControl(print = 0))
cat(sprintf('\n{"CL": %g}\n', exp(fit$theta[["log_cl"]])))
