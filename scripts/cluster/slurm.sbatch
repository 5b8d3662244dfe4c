#!/usr/bin/env bash
# A simulation over a Slurm allocation. Submit from the checkout, on a shared file system:
#
#   sbatch scripts/cluster/slurm.sbatch paper --replicates 2000 --out runs/paper
#
# Submit the same line again to resume a job that ran out of time. It exits with 3 unless every node
# joins, within FEDSIM_NODE_SECONDS.
#SBATCH --job-name=fedsim
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=02:00:00
set -euo pipefail
scripts/setup
RAY_AUTH_TOKEN=$(.venv/bin/python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN
port=$((20000 + SLURM_JOB_ID % 10000)) patience=${FEDSIM_NODE_SECONDS:-300}
mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
steps=()
trap 'set +e; kill "${steps[@]}" 2>/dev/null; wait' EXIT

fail() {
  echo "$1 Nothing was simulated." >&2
  exit 3
}

# Without --num-cpus, Ray would count the whole node.
start() {
  srun --nodes=1 --ntasks=1 --nodelist="$1" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    scripts/cluster/node "${@:2}" --num-cpus "$SLURM_CPUS_PER_TASK" &
  steps+=($!)
}

# A node whose step ends will never join, so that ends the wait too.
await() {
  .venv/bin/python scripts/cluster/await-nodes "$head:$port" "$1" "$patience" &
  local waiting=$! step
  while kill -0 "$waiting" 2>/dev/null; do
    for step in "${steps[@]}"; do
      kill -0 "$step" 2>/dev/null || { steps+=("$waiting"); fail "A Ray node stopped; see above."; }
    done
    sleep 1
  done
  wait "$waiting" || fail "Not every node of $SLURM_JOB_NODELIST joined."
}

# The first node runs this script, and so the driver: it is the head.
head=127.0.0.1
if [ "${#hosts[@]}" -gt 1 ]; then
  # Slurm may know a node by an address that its name does not resolve to.
  known=$(scontrol show node "${hosts[1]}" 2>/dev/null | grep -oP 'NodeAddr=\K\S+' || true)
  head=$(.venv/bin/python scripts/cluster/address ${known:+"$known"} "${hosts[@]:1}") ||
    fail "The head has no address that the other nodes can reach."
fi
start "${hosts[0]}" head "$head" "$port"
await 1
for host in "${hosts[@]:1}"; do start "$host" worker auto "$head:$port"; done
await "${#hosts[@]}"
echo "All ${#hosts[@]} nodes have joined the head at $head:$port." >&2
scripts/fedsim simulate "$@" --address "$head:$port"
