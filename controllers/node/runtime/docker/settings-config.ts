import type Docker from "dockerode";
import type { Task } from "../../../../api/objects/task.ts";
import { isNetworkSysctl, softAndHard } from "../../../../api/objects/task/settings.ts";
import { type Launch, NETWORK_ROLE } from "../runtime.ts";

/** A container's limits, devices and kernel settings, as Docker's API wants them. */
export function settingsConfig({
  ref: { task, role },
  container,
  joinsNetwork,
}: Launch): Docker.HostConfig {
  const ownsNetwork = !joinsNetwork || role === NETWORK_ROLE;
  const sysctls = Object.entries(task.spec.sysctls ?? {}).filter(
    ([name]) => ownsNetwork || !isNetworkSysctl(name),
  );
  return {
    Sysctls: Object.fromEntries(sysctls),
    PidsLimit: container.pidsLimit,
    Ulimits: Object.entries(container.ulimits ?? {}).map(([Name, value]) => {
      const { soft, hard } = softAndHard(value);
      return { Name, Soft: soft, Hard: hard };
    }),
    Devices: container.devices?.map(
      ({ hostPath, containerPath = hostPath, permissions = "rwm" }) => ({
        PathOnHost: hostPath,
        PathInContainer: containerPath,
        CgroupPermissions: permissions,
      }),
    ),
    DeviceRequests: role === undefined ? gpuRequests(task) : undefined,
  };
}

function gpuRequests({ spec, status }: Task): Docker.DeviceRequest[] | undefined {
  if (spec.gpus === undefined) return undefined;
  const which =
    typeof spec.gpus === "number" ? { DeviceIDs: status.reserved?.gpus } : { Count: -1 };
  return [{ Driver: "nvidia", Capabilities: [["gpu"]], ...which }];
}
