import { checkRelease } from "../../api/apply/check-release.ts";
import { assertRestartKeepsData } from "../../api/apply/losses/image-data.ts";
import { makeRelease, releasesOf } from "../../api/apply/make-release.ts";
import { manifestsToReturnTo } from "../../api/apply/rollback.ts";
import { ApplyRefused } from "../../api/apply/write.ts";
import type { Client } from "../../api/client/client.ts";
import { startRun } from "../../api/client/start-run.ts";
import { DaemonSets } from "../../api/objects/daemon-set.ts";
import { groupOf, isKind, type Kind } from "../../api/objects/definition.ts";
import { Deployments } from "../../api/objects/deployment.ts";
import type { ApiObject } from "../../api/objects/meta.ts";
import { Pipelines } from "../../api/objects/pipeline.ts";
import { Releases } from "../../api/objects/release.ts";
import { hasEnded, type Run, Runs } from "../../api/objects/run.ts";
import { restartPatch, stopPatch, Tasks } from "../../api/objects/task.ts";
import { MediaType, pathOf } from "../../api/wire/messages.ts";
import { ApiError } from "../../api/wire/status.ts";
import { InputError } from "../../system/errors.ts";
import { getPath, textAt } from "../../system/json.ts";
import { type Action, type ActionResult, VERBS } from "../protocol.ts";

// All that the page can change. The cluster's server judges each request by the user's own rights.

interface ActionSpec {
  kinds: Kind[];
  /** The right that it takes. */
  needs: { verb: string; subresource?: string };
  perform(
    client: Client,
    kind: Kind,
    object: ApiObject,
    replicas: unknown,
  ): Promise<ActionResult | void>;
}

const restart: ActionSpec["perform"] = async (client, kind, object) => {
  if (isKind(Runs, object) && !mayRetry(object)) {
    throw new ApiError("Conflict", "only a Run that has failed or been stopped can be retried");
  }
  await assertRestartKeepsData(client, object);
  await client.patch(kind, object.metadata, restartPatch(new Date().toISOString()));
};

/** A refusal is the user's to read, and no fault of the dashboard's. */
function asAnswer(error: unknown): unknown {
  if (error instanceof InputError) return new ApiError("Conflict", error.message);
  if (!(error instanceof ApplyRefused)) return error;
  return new ApiError(error.mayPass ? "Conflict" : "Forbidden", error.message);
}

const ACTIONS: Record<Action["verb"], ActionSpec> = {
  start: {
    kinds: [Pipelines],
    needs: { verb: "create", subresource: "start" },
    perform: async (client, _, pipeline) => ({ run: await startRun(client, pipeline, {}) }),
  },
  stop: {
    kinds: [Runs, Tasks],
    needs: { verb: "patch" },
    async perform(client, kind, object) {
      await client.patch(kind, object.metadata, stopPatch(object));
    },
  },
  retry: { kinds: [Runs], needs: { verb: "patch" }, perform: restart },
  restart: { kinds: [Tasks, Deployments, DaemonSets], needs: { verb: "patch" }, perform: restart },
  approve: {
    kinds: [Tasks],
    needs: { verb: "create", subresource: "approve" },
    async perform(client, kind, { metadata }) {
      await client.request({ method: "POST", path: pathOf(kind, metadata, "approve") });
    },
  },
  rollback: {
    kinds: [Releases],
    needs: { verb: "create" },
    async perform(client, _, object) {
      const target = await client.get(Releases, object.metadata);
      const manifests = await manifestsToReturnTo(client, target);
      const [project, namespace] = [target.spec.project, target.metadata.namespace ?? ""];
      const releases = await releasesOf(client, namespace, project);
      await checkRelease(client, { name: project, namespace, releases }, manifests, {
        isRollback: true,
        accepts: () => false,
      }).catch((error: unknown) => {
        throw asAnswer(error);
      });
      const { metadata } = await makeRelease(client, {
        project,
        namespace,
        objects: manifests.map((manifest) => manifest.object),
        rollbackOf: target.spec.number,
      });
      return { release: metadata.name };
    },
  },
  scale: {
    kinds: [Deployments],
    needs: { verb: "patch", subresource: "scale" },
    async perform(client, kind, { metadata }, replicas) {
      if (typeof replicas !== "number") {
        throw new ApiError("BadRequest", "replicas must be a number");
      }
      await client.request({
        method: "PATCH",
        path: pathOf(kind, metadata, "scale"),
        headers: { "content-type": MediaType.mergePatch },
        body: { spec: { replicas } },
      });
    },
  },
};

const DOWNLOAD = { kinds: [Tasks], needs: { verb: "get", subresource: "artifacts" } };

export function mayRetry(run: Run): boolean {
  return hasEnded(run) && run.status.phase !== "Completed";
}

/** `action` is as the page sent it. */
export async function performAction(client: Client, action: unknown): Promise<ActionResult> {
  const verb = VERBS.find((each) => each === textAt(action, "verb"));
  const kind = verb && ACTIONS[verb].kinds.find((each) => each.kind === textAt(action, "kind"));
  const [namespace, name] = [textAt(action, "namespace"), textAt(action, "name")];
  if (verb === undefined || kind === undefined || namespace === undefined || name === undefined) {
    throw new ApiError("BadRequest", "that is not something the dashboard can do");
  }
  const object = await client.get(kind, { namespace, name });
  return (await ACTIONS[verb].perform(client, kind, object, getPath(action, ["replicas"]))) ?? {};
}

/** What the user may do in a namespace, each as `VERB KIND`, so that the page offers nothing else. */
export async function rightsIn(
  client: Client,
  namespace: string,
  signal: AbortSignal,
): Promise<Set<string>> {
  const reviews = Object.entries({ ...ACTIONS, download: DOWNLOAD }).flatMap(
    ([verb, { kinds, needs }]) =>
      kinds.map(async ({ apiVersion, kind, plural }) => {
        const resourceAttributes = {
          ...needs,
          namespace,
          group: groupOf(apiVersion),
          resource: plural,
        };
        const { status } = await client.request<{ status: { allowed: boolean } }>({
          method: "POST",
          path: "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews",
          body: { spec: { resourceAttributes } },
          signal,
        });
        return status.allowed ? [`${verb} ${kind}`] : [];
      }),
  );
  return new Set((await Promise.all(reviews)).flat());
}
