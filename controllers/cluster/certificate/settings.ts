export const LETS_ENCRYPT = "https://acme-v02.api.letsencrypt.org/directory";

export interface AcmeSettings {
  email: string;
  directory: string;
  /** As PEM: one more authority to trust for the directory's own certificate. */
  ca: string | undefined;
}
