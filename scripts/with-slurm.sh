#!/usr/bin/env bash
# with-slurm.sh COMMAND...: run a command on the first node of a private two-node Slurm cluster.
#
# Each node has its own host name and network, and one virtual cable joins the two. The cluster
# lives in unnamed namespaces, so it reaches nothing outside, and ends with the command. It needs
# root, and Debian's iproute2, munge, slurmctld, slurmd and slurm-client. Without them, the command
# runs with no cluster. HDSA_TEST_SLURM tells it which.
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin
isolated=(unshare --net --uts --mount --pid --fork --kill-child --mount-proc)

if [ "${1:?Usage: with-slurm.sh COMMAND...}" != --isolated ]; then
    if hash ip munged slurmctld slurmd sbatch &&
        "${isolated[@]}" ip link add near type veth peer name far; then
        state=$(mktemp -d)
        trap 'rm -rf "$state"' EXIT
        "${isolated[@]}" bash "$0" --isolated "$state" "$@"
        exit
    fi
    echo "with-slurm.sh: this machine cannot start a cluster, so the command runs without one" >&2
    exec "$@"
fi
state=$2
shift 2
chmod 755 "$state"

# The nodes.
printf '%s\n' "127.0.0.1 localhost" "192.0.2.1 first" "192.0.2.2 second" >"$state/hosts"
mount --bind "$state/hosts" /etc/hosts
touch "$state/net" "$state/uts"
hostname first
unshare --net="$state/net" --uts="$state/uts" hostname second
on_second=(nsenter --net="$state/net" --uts="$state/uts")
"${on_second[@]}" ip link add cable type veth peer name cable netns 1
plug_in() { printf '%s\n' "address add $1/24 dev cable" "link set cable up" "link set lo up"; }
plug_in 192.0.2.1 | ip -batch -
plug_in 192.0.2.2 | "${on_second[@]}" ip -batch -

# The daemons. Each node claims four cores, whatever the machine has.
unset "${!SLURM_@}" "${!SBATCH_@}"
export SLURM_CONF=$state/slurm.conf HDSA_TEST_SLURM=1
cat >"$SLURM_CONF" <<CONF
ClusterName=hdsa
SlurmctldHost=first
NodeName=first,second CPUs=4 RealMemory=16000
PartitionName=main Nodes=first,second Default=YES
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ProctrackType=proctrack/linuxproc
KillWait=5
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmctldPidFile=$state/controller.pid
SlurmdSpoolDir=$state/spool-%n
SlurmdPidFile=$state/%n.pid
CONF
# Otherwise slurmd wants systemd for version 2, though no plug-in above uses cgroups.
echo "CgroupPlugin=cgroup/v1" >"$state/cgroup.conf"
mungekey --create --keyfile "$state/munge.key"
munged --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --seed-file "$state/munge.seed" --log-file "$state/munge.log"
{
    slurmctld -D &
    slurmd -D &
    "${on_second[@]}" slurmd -D &
} >"$state/log" 2>&1

until [ "$(sinfo --noheader --states=idle --responding --format=%D 2>/dev/null)" = 2 ]; do
    if [ "$SECONDS" -gt 90 ]; then
        tail -n 30 "$state/log" >&2
        echo "with-slurm.sh: the cluster did not start" >&2
        exit 1
    fi
    sleep 0.5
done
"$@"
exit
