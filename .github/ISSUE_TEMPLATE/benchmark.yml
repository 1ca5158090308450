name: Benchmark report
description: Send what `flexkrylov bench` measured on your machine.
title: "Benchmark: "
body:
  - type: input
    id: machine
    attributes:
      label: Machine
      description: The GPU, and whether it is a laptop, a desktop, a cluster or a hosted notebook.
    validations:
      required: true
  - type: textarea
    id: report
    attributes:
      label: Report
      description: Run `flexkrylov bench --json > bench.json`, and attach that file.
    validations:
      required: true
  - type: textarea
    id: remarks
    attributes:
      label: Errors, warnings or anything odd
