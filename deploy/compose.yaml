# A Dask cluster on one machine. It publishes no port: whoever reaches a scheduler can run code.
name: wdcmm

x-container: &container
  image: wdcmm-dask:local
  pull_policy: never
  init: true
  user: "${WDCMM_USER:-10001:10001}"
  # The job and the workers must see the data under the same path.
  volumes:
    - "${WDCMM_DATA:-data}:/data"
  environment:
    DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
    DASK_WDCMM__WAIT: 2m
    # Taken from the calling shell, if set there.
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:
    AWS_DEFAULT_REGION:
    AWS_ENDPOINT_URL:

services:
  scheduler:
    <<: *container
    command: [dask, scheduler, --host, "0.0.0.0", --port, "8786",
              --no-dashboard, --dashboard-address, "127.0.0.1:8787"]

  worker:
    <<: *container
    command: [dask, worker, --nthreads, "${WDCMM_THREADS:-2}",
              --memory-limit, "${WDCMM_MEMORY:-4GiB}",
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    deploy:
      replicas: 2

  sample:
    <<: *container
    profiles: [once]
    command: [python, jobs/sample_graph.py, /data/edges.parquet]

  job:
    <<: *container
    profiles: [once]
    command: [wdcmm, detect, /data/edges.parquet, --out, /data/communities]
    depends_on: [scheduler, worker]

volumes:
  data:
