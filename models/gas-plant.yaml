# A production availability study. A report on it ranks the lost production by unit and by cause.
# Try:  smp solve gas-plant --measure lost_production --precision 1%
#       smp report gas-plant --precision 1% -o plant.html
name: Gas plant
description: >
  One of two pumps feeds a separator, and any two of three compressors carry the full flow. The pumps
  and the compressors take their seals from one store. Each machine is serviced once a year. The
  figures are examples, and are not data for any real plant.
time_unit: hours

parameters:
  seals: 1
  mechanics: 1
  service_interval: 1 year

crews:
  mechanical: {size: mechanics, call_out: "lognormal(mean=4, sd=2)"}
  process: 1
stores:
  seal_store: {stock: seals, lead_time: "lognormal(mean=3 weeks, sd=1 week)"}

units:
  pump:
    count: 2
    active: 1
    start_failure: 0.02
    priority: 1
    crew: mechanical
    modes:
      seal: {life: "weibull(shape=2, scale=12000)", repair: "lognormal(mean=12, sd=4)", spares: seal_store}
      trip: {life: exponential(mean=6000), repair: "lognormal(mean=8, sd=6)", common_cause: 0.05}
    preventive: {every: service_interval, takes: deterministic(12)}
  compressor:
    count: 3
    active: 2
    start_failure: 0.03
    crew: mechanical
    modes:
      seal: {life: "weibull(shape=2.5, scale=11000)", repair: "lognormal(mean=48, sd=20)", spares: seal_store}
      trip: {life: exponential(mean=1500), repair: "lognormal(mean=24, sd=24)", common_cause: 0.05}
    preventive: {every: service_interval, takes: deterministic(72)}
  separator:
    life: exponential(mean=15000)
    repair: "lognormal(mean=36, sd=18)"
    crew: process
    preventive: {every: service_interval, takes: deterministic(24)}

# The service of the separator is a planned stop, and no failure.
down: separator
failed: working(pump) < 1 or working(compressor) < 1 or (separator and count(separator, in_preventive) == 0)

measures:
  production: mean(min(working(pump), working(compressor)/2, working(separator)))
  lost_production: 1 - production
