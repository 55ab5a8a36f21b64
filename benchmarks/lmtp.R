# The risk curve under "always treat" for a wide table: its CPU time, then its last risk and se.
suppressMessages(library(lmtp))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
visits <- seq_len(as.integer(arguments[2]))
set.seed(0)
time <- system.time(suppressWarnings(
  curve <- lmtp_survival(
    data, paste0("drug", visits), paste0("death", visits),
    time_vary = lapply(visits, function(t) paste0(c("bp", "crp"), t)),
    cens = paste0("C", visits), shift = static_binary_on, mtp = FALSE, folds = 5,
    learners_outcome = "SL.glm", learners_trt = "SL.glm",
    control = lmtp_control(.learners_outcome_folds = 2, .learners_trt_folds = 2)
  )
))
last <- tail(tidy(curve), 1)
cat("\n", time[["user.self"]] + time[["sys.self"]], 1 - last$estimate, last$std.error, "\n")
