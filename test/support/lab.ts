import { afterAll, afterEach } from "vitest";
import { Lab } from "../../hack/lab/lab.ts";

export { until } from "../../hack/lab/child.ts";
export { Cluster, Daemon } from "../../hack/lab/cluster.ts";
export { Docker, startRegistry } from "../../hack/lab/docker.ts";
export { makeEtcdTls, startEtcd } from "../../hack/lab/etcd.ts";
export * from "../../hack/lab/manifests.ts";

/** A lab that is closed when the enclosing file or `describe` has finished. */
export function useLab() {
  const lab = new Lab();
  afterAll(() => lab.close());
  afterEach(({ signal, task }) => {
    // A timeout alone does not say what hung.
    if (signal.aborted) task.result.errors[0].message += `\n${lab.describeProcesses()}`;
  });
  return lab;
}
