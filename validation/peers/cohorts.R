# Rscript cohorts.R FOLDER: compiles FOLDER/model.cpp if need be, and times fits to FOLDER/input.json.
suppressMessages(library(TMB))
setwd(commandArgs(trailingOnly = TRUE)[1])
input <- jsonlite::fromJSON("input.json", simplifyDataFrame = FALSE)
compile("model.cpp", flags = "-O2")
dyn.load(dynlib("model"))

# In two phases, as ssfilter does: the first also finds the peak at the bound.
fit <- function(data) {
  map <- list(log_catchability = factor(c(NA, 1:3)))
  held <- list(log_mortality_sd = factor(NA), noise = factor(rep(NA, length(input$start$noise))))
  early <- MakeADFun(data, input$start, map = c(map, held), DLL = "model", silent = TRUE)
  start <- early$env$parList(nlminb(early$par, early$fn, early$gr)$par)
  model <- MakeADFun(data, start, map = map, random = "noise", DLL = "model", silent = TRUE)
  lower <- ifelse(names(model$par) == "log_mortality_sd", log(0.001), -Inf)
  optimum <- nlminb(model$par, model$fn, model$gr, lower = lower)
  sdreport(model)
  -optimum$objective
}
invisible(fit(input$tables[[1]]))
seconds <- system.time(logliks <- sapply(input$tables, fit))[["elapsed"]]
jsonlite::write_json(list(logliks = logliks, seconds = seconds), "output.json", auto_unbox = TRUE, digits = NA)
