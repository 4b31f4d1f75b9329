package controllers

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/controller-runtime/pkg/client"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/webhookcert"
)

// certify keeps the certificate of spec.serviceNames in a policy's Secret, and returns when it
// ends, or nil if there is to be none.
func (r *policyReconciler) certify(ctx context.Context, object *v1alpha1.PresentationPolicy, secret *corev1.Secret) (*metav1.Time, error) {
	if len(object.Spec.ServiceNames) == 0 {
		// The CRD of an earlier release drops the field with no edit, and this part of the status with it.
		if status := &object.Status; status.CertificateExpiresAt != nil || status.ObservedGeneration != object.Generation {
			webhookcert.Uncertify(secret.Data)
		}
		return nil, nil
	}
	if r.ServiceCA == nil {
		return nil, issuer.Faultf(v1alpha1.ReasonSourceMissing, "spec.serviceNames gets no certificate, since the controller keeps no CA for services; give it --services-ca")
	}
	var names []string
	for _, name := range object.Spec.ServiceNames {
		host := name + "." + object.Namespace + ".svc"
		names = append(names, host, host+"."+r.ClusterDomain)
	}
	end, err := r.ServiceCA.Certify(ctx, secret.Data, names)
	if err != nil {
		return object.Status.CertificateExpiresAt, issuer.Faultf(v1alpha1.ReasonSourceMissing, "spec.serviceNames waits for the services' CA: %v", err)
	}
	return &metav1.Time{Time: end}, nil
}

// untilRenewal is how soon to look at a policy's certificate again, or zero. A timer follows
// neither a change of the clock nor a suspended node, so it is an hour at most.
func untilRenewal(object *v1alpha1.PresentationPolicy, now time.Time) time.Duration {
	end := object.Status.CertificateExpiresAt
	if end == nil {
		return 0
	}
	return min(max(end.Sub(now)-webhookcert.ServiceRenewBefore, time.Second), time.Hour)
}

var certificateExpiry = prometheus.NewDesc("sdjwt_service_certificate_expiry_seconds",
	"Time until the certificate of a policy's serviceNames expires; negative once it has.", []string{"namespace", "name"}, nil)

// certificateGauges are computed at each scrape, by the leader alone.
type certificateGauges struct {
	*policyReconciler
	elected <-chan struct{}
}

func (g certificateGauges) Describe(out chan<- *prometheus.Desc) { out <- certificateExpiry }

func (g certificateGauges) Collect(out chan<- prometheus.Metric) {
	select {
	case <-g.elected:
	default:
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	var policies v1alpha1.PresentationPolicyList
	logUnlisted(ctx, g.client.List(ctx, &policies, client.UnsafeDisableDeepCopy))
	for i := range policies.Items {
		if p := &policies.Items[i]; p.Status.CertificateExpiresAt != nil && p.Status.Controller.Name == g.Install {
			out <- prometheus.MustNewConstMetric(certificateExpiry, prometheus.GaugeValue, p.Status.CertificateExpiresAt.Sub(g.Now()).Seconds(), p.Namespace, p.Name)
		}
	}
}
