#!/usr/bin/env bash
# Run wdcmm on one Dask worker for each node. Submit from a folder that all nodes share:
#
#   sbatch deploy/slurm.sbatch detect edges/ --out communities/
#
#SBATCH --job-name=wdcmm
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=02:00:00
set -euo pipefail

if (($# == 0)) || [[ -z ${SLURM_JOB_ID:-} ]]; then
    echo "usage: sbatch [OPTIONS] slurm.sbatch detect|run ARGUMENTS..." >&2
    exit 2
fi

export DASK_WDCMM__WAIT=${DASK_WDCMM__WAIT:-5m}
threads=${SLURM_CPUS_PER_TASK:-1}
# The first node also holds the scheduler and the client. 0 sets no limit.
mebibytes=$((${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * threads))} * 4 / 5))

# Only its owner can enter this folder.
folder=$(mktemp -d "$PWD/.wdcmm-$SLURM_JOB_ID-XXXXXX")
file=$folder/scheduler.json
common=(--scheduler-file "$file" --protocol tls --no-dashboard --dashboard-address 127.0.0.1:0)
if [[ -n ${WDCMM_INTERFACE:-} ]]; then
    common+=(--interface "$WDCMM_INTERFACE")
fi
client='' scheduler='' workers=''

ends_within() {
    local seconds=$1 pid=$2
    while kill -0 "$pid" 2>/dev/null; do
        ((seconds-- > 0)) || return 1
        sleep 1
    done
}

stop() {
    kill "$1" 2>/dev/null
    ends_within 8 "$1" || kill -KILL "$1"
}

clean_up() {
    local status=$?
    set +e
    trap '' INT TERM
    [[ -n $client ]] && stop "$client"
    # Workers leave when their scheduler closes, and remove their spilled data as they do.
    [[ -n $scheduler ]] && stop "$scheduler"
    [[ -n $workers ]] && ! ends_within 8 "$workers" && stop "$workers"
    rm -rf -- "$folder"
    exit "$status"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

# Bash holds a trap back until a foreground command ends, but not during `wait`.
run() {
    "$@" &
    client=$!
    wait "$client"
    client=''
}

# Whoever reaches Dask can run code in it, so every connection must show this job's own key.
openssl ecparam -name prime256v1 -genkey -noout -out "$folder/key.pem"
openssl req -x509 -key "$folder/key.pem" -subj /CN=wdcmm -days 3650 -out "$folder/cert.pem"
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$folder/cert.pem
for role in CLIENT SCHEDULER WORKER; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$folder/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$folder/key.pem"
done
# Dask's HTTP ports ask for no key, and other users of a node can reach its loopback.
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES='[]' DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'

dask scheduler --port 0 "${common[@]}" &
scheduler=$!
# Not every version of srun inherits --cpus-per-task.
srun --export=ALL --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 --cpus-per-task="$threads" \
    dask worker --nthreads "$threads" --memory-limit "${mebibytes}MiB" "${common[@]}" &
workers=$!

run wdcmm "$@" --scheduler-file "$file" --min-workers "$SLURM_JOB_NUM_NODES"
