# The deployments of the flow `hch`. `prefect deploy --all` gives them to the process work pool `hch`;
# `hch serve` reads this same file, which is part of the package, and needs no pool.
name: hch

# The flow is installed, so there is nothing to fetch. Without this step a worker would resolve
# relative paths, `out` among them, in a temporary folder that it removes after the run.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: "{{ $PWD }}"

deployments:
  - name: train-place
    description: Train on the Place set, at HCH_PLACE_SOURCE or else data/Places205_AlexNet_fc7_PCA128.mat.
    entrypoint: hch_flows.training.hch
    parameters:
      source: place
      out: runs/place
      keep: 5
    schedules:
      - slug: retrain
        cron: "0 3 * * 0"
        timezone: UTC
    concurrency_limit: 1
    paused: false
    work_pool:
      name: hch

  - name: sync
    description: Follow a source night by night, and train again only when that pays.
    entrypoint: hch_flows.training.hch
    parameters:
      source: place
      out: runs/place
      retrain: auto
      keep: 30
    schedules:
      - slug: nightly
        cron: "0 2 * * *"
        timezone: UTC
        active: false  # set it to true once source and out are yours; `hch serve --sync` does
    concurrency_limit: 1
    paused: false
    work_pool:
      name: hch

  - name: train
    description: Train on any source.
    entrypoint: hch_flows.training.hch
    parameters:
      out: runs/train
    paused: false
    work_pool:
      name: hch
