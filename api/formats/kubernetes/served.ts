import { builtIn } from "../../objects/built-ins.ts";
import { ISSUER_ANNOTATIONS } from "../../objects/ingress.ts";
import { Label } from "../../objects/well-known.ts";
import { type Fields, type JsonSchema, object } from "../../schema/schema.ts";
import { getPath, isList, isObject, omit, getOwn } from "../../../system/json.ts";
import {
  sameSchemaFor,
  ignored,
  type UnsupportedField,
  dropUnsupported,
  unsafe,
} from "../unsupported.ts";
import type { Identity, Manifest } from "../manifest.ts";
import type { Source } from "../source.ts";
import type { FieldLocation } from "../field-location.ts";
import { isExported, isKubernetesFinalizer } from "./exported.ts";

const NO_BALANCER = "every node is the load balancer";

const ADDED_LABEL =
  /^((statefulset|apps|batch)\.kubernetes\.io\/.*|job-name|controller-(uid|revision-hash)|pod-template-hash)$/;

const CONTROLLER_SETTING =
  /(^|\.)(ingress\.kubernetes\.io|nginx\.org|haproxy\.org|cert-manager\.io)\//;
const GUARD = /auth|(white|allow|deny|black)-?list|source-range|inbound-cidrs|middlewares|snippet/;

const ingressAnnotations: UnsupportedField = {
  otherField: (key) => {
    if (!CONTROLLER_SETTING.test(key) || ISSUER_ANNOTATIONS.includes(key)) return undefined;
    const why = "it is for another controller";
    return GUARD.test(key) ? unsafe(`${why}, and anyone could reach the routes`) : ignored(why);
  },
};

/** By kind, the fields that Kubernetes has and our schemas do not. */
const LOSSES: Record<string, Fields> = {
  Service: {
    spec: object("", {
      ...sameSchemaFor(
        "loadBalancerIP loadBalancerClass externalIPs healthCheckNodePort",
        ignored(NO_BALANCER),
      ),
      allocateLoadBalancerNodePorts: ignored(NO_BALANCER, true),
      loadBalancerSourceRanges: unsafe("any address could connect", ["0.0.0.0/0"]),
      ...sameSchemaFor(
        "internalTrafficPolicy trafficDistribution",
        ignored("traffic goes to tasks on any node", "Cluster"),
      ),
      sessionAffinityConfig: ignored("affinity has no timeout", {
        clientIP: { timeoutSeconds: 10_800 },
      }),
      ipFamilies: ignored("the cluster's network is IPv4", ["IPv4"]),
      ipFamilyPolicy: ignored("the cluster's network is IPv4", "SingleStack", "PreferDualStack"),
    }),
  },
  Ingress: { metadata: object("", { annotations: ingressAnnotations }) },
  ServiceAccount: {
    automountServiceAccountToken: ignored("no Kubernetes token is mounted", false),
    secrets: ignored("make a token with `orchctl token create`"),
    imagePullSecrets: ignored("name them in each pod"),
  },
  CustomResourceDefinition: {
    spec: object("", {
      conversion: ignored("objects are served as they were written, in every version", {
        strategy: "None",
      }),
    }),
  },
  ClusterRole: { aggregationRule: ignored("it has only its own rules") },
};

/** A kind that needs no converting: one that we serve, or a custom one. */
export function passThrough(identity: Identity, source: Source, location: FieldLocation): Manifest {
  const locate: Manifest["locate"] = (path) => source.locate(path);
  const served = builtIn(identity.apiVersion, identity.kind);
  if (served === undefined) return { ...identity, read: (schema) => source.read(schema), locate };
  const losses: JsonSchema = { properties: getOwn(LOSSES, identity.kind) };
  const value = unallocated(dropUnsupported(losses, source.read(served.schema), location));
  const selector = getPath(value, ["spec", "selector"]);
  for (const key of isObject(selector) ? Object.keys(selector) : []) {
    if (ADDED_LABEL.test(key)) {
      location
        .at("spec", "selector", key)
        .warn(
          `is a label that only Kubernetes adds; select by the template's own, and by ${Label.slot}`,
        );
    }
  }
  return { ...identity, read: () => value, locate };
}

/** Without what the cluster that it was exported from gave it: a Service's address, and finalizers. */
function unallocated(document: unknown): unknown {
  const [metadata, spec] = [getPath(document, ["metadata"]), getPath(document, ["spec"])];
  if (!isExported(document) || !isObject(document) || !isObject(metadata)) return document;
  const { finalizers } = metadata;
  const kept = isList(finalizers) ? finalizers.filter((name) => !isKubernetesFinalizer(name)) : [];
  const addressed =
    document["kind"] === "Service" && isObject(spec) && spec["clusterIP"] !== "None";
  return {
    ...document,
    metadata: { ...metadata, finalizers: kept.length > 0 ? kept : undefined },
    spec: addressed ? omit(spec, "clusterIP", "clusterIPs") : spec,
  };
}
