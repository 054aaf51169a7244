import type { ClusterSnapshot } from "../../../api/diagnosis/snapshot.ts";
import { diagnose } from "../../../api/diagnosis/diagnose.ts";
import { type AcmeCertificate, AcmeCertificates } from "../../../api/objects/acme-certificate.ts";
import {
  backendsOf,
  hostsOf,
  type Ingress,
  Ingresses,
  tlsEntriesOf,
} from "../../../api/objects/ingress.ts";
import { titleOf } from "../../../api/objects/meta.ts";
import { byName } from "../../../api/objects/order.ts";
import { formatDuration } from "../../../api/schema/units.ts";
import type { DetailView, ListView, Table } from "../../protocol.ts";
import type { Context } from "./context.ts";
import { detailOf } from "./detail.ts";
import { chartsOf } from "./releases.ts";
import { type Columns, linkTo, tableOf } from "./table.ts";

interface Domain {
  host: string;
  ingress: Ingress;
  /** The Secret with its certificate. */
  secret: string | undefined;
  order: AcmeCertificate["status"] | undefined;
}

function domainsOf(ingress: Ingress, snapshot: ClusterSnapshot): Domain[] {
  const hosts = Array.from(new Set(hostsOf(ingress)));
  return (hosts.length > 0 ? hosts : ["*"]).map((host) => {
    const entry = tlsEntriesOf(ingress).find(
      (each) => each.hosts.length === 0 || each.hosts.includes(host),
    );
    const order = snapshot.find(AcmeCertificates, entry?.secretName)?.status;
    return {
      host,
      ingress,
      order,
      secret: entry?.isImplied && order === undefined ? undefined : entry?.secretName,
    };
  });
}

function domainsTable({ snapshot, route }: Context, ingresses: readonly Ingress[]): Table {
  const columns: Columns<Domain> = {
    Domain: ({ host }) => ({ code: host }),
    Ingress: ({ ingress }) => linkTo(ingress),
    Status: ({ ingress }) => ({ status: diagnose(ingress, snapshot).state }),
    Certificate: ({ secret, order }) => ({
      status: secret === undefined ? "None" : (order?.phase ?? "Supplied"),
    }),
    Expires: ({ order }) => {
      if (order?.notAfter === undefined) return undefined;
      const left = Date.parse(order.notAfter) - snapshot.now;
      return left > 0 ? `in ${formatDuration(left)}` : "expired";
    },
    Detail: ({ secret, order }) => order?.message ?? (secret && `In secret ${secret}`),
  };
  return tableOf(
    "Domains",
    ingresses.flatMap((each) => domainsOf(each, snapshot)),
    columns,
    route.name ? undefined : route,
  );
}

export function domainsView(context: Context): ListView {
  return {
    type: "list",
    title: "Domains",
    tables: [domainsTable(context, byName(context.snapshot.all(Ingresses)))],
  };
}

export function ingressView(context: Context, ingress: Ingress): DetailView {
  const services = new Set(backendsOf(ingress).map(({ service }) => service.name));
  return {
    type: "detail",
    ...detailOf(context, ingress, {
      status: diagnose(ingress, context.snapshot).state,
      facts: { Services: Array.from(services).join(", ") },
      actions: [],
      tables: [domainsTable(context, [ingress])],
    }),
    charts: chartsOf(context.snapshot, titleOf(ingress)),
  };
}
