#!/bin/bash
# Runs its arguments as a command beside a Slurm of one node. Start it as root under `unshare -n`, where the loopback
# is the only network. The jobs that the command left in the queue are listed in slurm/left.
set -eu
ip link set lo up
ip addr add 127.0.0.2/8 dev lo  # Without a second address, Slurm resolves none.

home=$PWD/slurm
node=$(hostname -s)
rm -rf "$home"
mkdir -p "$home/state" "$home/spool"
export SLURM_CONF=$home/slurm.conf
cat > "$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$node(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$home/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/spool
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/slurmd.pid
SlurmdParameters=config_overrides
SelectType=select/cons_tres
ReturnToService=2
KillWait=5
NodeName=$node NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000 State=UNKNOWN
PartitionName=main Nodes=$node Default=YES State=UP
CONF

trap 'kill $(jobs -p); wait' EXIT
(umask 077; head -c 128 /dev/urandom > "$home/munge.key")
munged --foreground --force --key-file "$home/munge.key" --socket "$home/munge.socket" \
  --pid-file "$home/munge.pid" --seed-file "$home/munge.seed" > "$home/munged.log" 2>&1 &
sleep 1
slurmctld -D > "$home/slurmctld.log" 2>&1 &
slurmd -D > "$home/slurmd.log" 2>&1 &
timeout 60 bash -c 'until sinfo --noheader --states=idle | grep -q idle; do sleep 1; done'

"$@"
squeue --noheader --states=PENDING,RUNNING > "$home/left"
