# A Dask cluster on one machine. Whoever reaches Dask can run code in it, and every user of the
# host can reach a container, so each connection must show the key that the service `keys` makes.
name: wdcmm

x-dask: &dask
  DASK_SCHEDULER_ADDRESS: tls://scheduler:8786
  DASK_WDCMM__WAIT: 2m
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /keys/cert.pem
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /keys/cert.pem
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /keys/key.pem
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /keys/cert.pem
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /keys/key.pem
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /keys/cert.pem
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /keys/key.pem

x-container: &container
  image: wdcmm-dask:local
  pull_policy: never
  init: true
  user: "${WDCMM_USER:-10001:10001}"
  volumes: ["keys:/keys"]
  environment: *dask

x-with-data: &with-data
  <<: *container
  # The job and the workers must see the data under the same path.
  volumes: ["keys:/keys", "${WDCMM_DATA:-data}:/data"]
  environment:
    <<: *dask
    # Taken from the calling shell, if set there.
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_SESSION_TOKEN:
    AWS_DEFAULT_REGION:
    AWS_ENDPOINT_URL:

services:
  keys:
    <<: *container
    # Compose starts it again for each job, and must not change the key of a running cluster.
    command:
      - sh
      - -c
      - >-
        test -r /keys/key.pem || { rm -f /keys/key.pem /keys/cert.pem &&
        openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=wdcmm -days 3650
        -keyout /keys/key.pem -out /keys/cert.pem; }

  scheduler:
    <<: *container
    command: [dask, scheduler, --protocol, tls, --host, "0.0.0.0", --port, "8786",
              --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    depends_on:
      keys: {condition: service_completed_successfully}

  worker:
    <<: *with-data
    command: [dask, worker, --protocol, tls, --nthreads, "${WDCMM_THREADS:-2}",
              --memory-limit, "${WDCMM_MEMORY:-4GiB}",
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    deploy:
      replicas: 2

  sample:
    <<: *with-data
    profiles: [once]
    command: [python, jobs/sample_graph.py, /data/edges.parquet]

  job:
    <<: *with-data
    profiles: [once]
    command: [wdcmm, detect, /data/edges.parquet, --out, /data/communities]
    depends_on: [scheduler, worker]

volumes:
  data:
  keys:
