#!/usr/bin/env bash
# Usage: with-slurm.sh COMMAND [ARGUMENT ...]
# Runs a command beside a one-node Slurm and a munge of its own, and stops them afterwards.
#
# All three live in new namespaces, where loopback is the only network and every process ends with
# this script. Configuration, key and state are in a temporary folder, so a Slurm that the machine
# already has is neither used nor changed.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

if [ "${1:-}" != --inside ]; then
    if [ "$(id -u)" != 0 ] || ! hash slurmctld slurmd sbatch munged ip unshare; then
        echo "Run this as root, with Debian's slurm-wlm, munge and iproute2 installed." >&2
        exit 1
    fi
    state=$(mktemp -d)
    trap 'rm -rf "$state"' EXIT
    unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0" --inside "$state" "$@"
    exit
fi
state=$2
shift 2

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # glibc resolves nothing while 127.0.0.1 is the only address

unset "${!SLURM_@}" "${!SBATCH_@}" "${!SQUEUE_@}" "${!SCANCEL_@}"
export SLURM_CONF=$state/slurm.conf
mkdir "$state/controller" "$state/node"
cat >"$SLURM_CONF" <<CONF
ClusterName=bids-mcdpc-test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
MailProg=/bin/true
MpiDefault=none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
# Kill a job that uses more memory than it asked for, as a real cluster does.
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=1
JobAcctGatherParams=OverMemoryKill
MinJobAge=3600
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=test Nodes=localhost Default=YES MaxTime=60 State=UP
CONF

(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
munged --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munged.pid" --seed-file "$state/munged.seed" \
    --log-file "$state/munged.log" 2>"$state/munged-start.log"
slurmctld -D >"$state/slurmctld.log" 2>&1 &
slurmd -D -N localhost >"$state/slurmd.log" 2>&1 &

until [ "$(sinfo --noheader --format %T 2>/dev/null)" = idle ]; do
    if ((SECONDS > 120)); then
        tail -n 20 "$state"/*.log >&2
        echo "Slurm did not start." >&2
        exit 1
    fi
    sleep 0.5
done
"$@"
