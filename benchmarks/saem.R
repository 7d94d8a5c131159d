# nlmixr2's SAEM on two-compartments, at its defaults. Rscript saem.R two_compartments.csv
suppressMessages(library(nlmixr2))
records <- read.csv(commandArgs(TRUE)[1], na.strings = ".")
records <- records[, c("ID", "TIME", "AMT", "II", "ADDL", "CMT", "EVID", "DV")]
two_compartments <- function() {
  ini({
    log_cl <- log(4)
    log_vc <- log(70)
    log_q <- log(4)
    log_vp <- log(40)
    log_ka <- 0
    eta_cl + eta_vc + eta_q + eta_vp + eta_ka ~ c(
      0.1, 0.01, 0.1, 0.01, 0.01, 0.1, 0.01, 0.01, 0.01, 0.1, 0.01, 0.01, 0.01, 0.01, 0.1
    )
    sd <- 0.3
  })
  model({
    cl <- exp(log_cl + eta_cl)
    v <- exp(log_vc + eta_vc)
    q <- exp(log_q + eta_q)
    vp <- exp(log_vp + eta_vp)
    ka <- exp(log_ka + eta_ka)
    level <- linCmt()
    level ~ lnorm(sd)
  })
}
fit <- nlmixr2(two_compartments, records, "saem", saemControl(print = 0))
cat(sprintf('\n{"CL": %g}\n', exp(fit$theta[["log_cl"]])))
