import type { Client } from "../../api/client/client.ts";
import { checkCertificates } from "../../api/diagnosis/certificate-expiry.ts";
import { type Finding, finding } from "./finding.ts";

const CHECK = "https";

export async function checkHttps(client: Client, now: number): Promise<Finding[]> {
  const checks = await checkCertificates(client, now);
  const troubles = checks.filter(({ verdict }) => verdict !== "ok");
  return troubles.length > 0 || checks.length === 0
    ? troubles.map(({ verdict, text }) => finding(CHECK, verdict, text))
    : [finding(CHECK, "ok", `${checks.length} of ${checks.length} certificates are valid`)];
}
