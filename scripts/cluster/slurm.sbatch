#!/usr/bin/env bash
# A simulation over a Slurm allocation. Submit from the checkout, on a shared file system:
#
#   sbatch scripts/cluster/slurm.sbatch paper --replicates 2000 --out runs/paper
#
# Submit the same line again to resume a job that ran out of time.
#SBATCH --job-name=fedsim
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=16
#SBATCH --time=02:00:00
set -euo pipefail
scripts/setup
RAY_AUTH_TOKEN=$(.venv/bin/python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN
port=$((20000 + SLURM_JOB_ID % 10000))
steps=()
trap 'kill "${steps[@]}" 2>/dev/null; wait' EXIT

# The first node runs this script, and so the driver: it is the head.
for host in $(scontrol show hostnames "$SLURM_JOB_NODELIST"); do
  ip=$(getent ahostsv4 "$host" | awk 'NR == 1 { print $1 }')
  if [ -z "${head:-}" ]; then role=(head "$ip" "$port"); else role=(worker "$ip" "$head:$port"); fi
  # Without --num-cpus, Ray would count the whole node.
  srun --nodes=1 --ntasks=1 --nodelist="$host" --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    scripts/cluster/node "${role[@]}" --num-cpus "$SLURM_CPUS_PER_TASK" &
  steps+=($!)
  head=${head:-$ip}
  for _ in $(seq 120); do
    (exec 3<>"/dev/tcp/$head/$port") 2>/dev/null && break
    sleep 1
  done
done
scripts/fedsim simulate "$@" --address "$head:$port"
