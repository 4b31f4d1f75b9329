package issuer

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/issuance"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/ledger"
)

// A Fault is why something cannot be done, as a condition tells it.
type Fault struct {
	Reason  string
	Message string
}

func (f *Fault) Error() string { return f.Reason + ": " + f.Message }

// Faultf returns a fault with a formatted message.
func Faultf(reason, format string, args ...any) *Fault {
	return &Fault{reason, fmt.Sprintf(format, args...)}
}

// AsFault turns the errors that wait for a person, or for tokens to expire, into faults.
func AsFault(err error) error {
	if spec, ok := errors.AsType[*issuance.SpecError](err); ok {
		return Faultf(v1alpha1.ReasonInvalidSpec, "%v", spec)
	}
	if full, ok := errors.AsType[*ledger.CapError](err); ok {
		return Faultf(v1alpha1.ReasonQuotaExceeded, "%v; wait for some to expire, or use smaller batches and shorter durations", full)
	}
	return err
}

// LabelHint returns the command that labels an object for a use.
func LabelHint(kind string, name types.NamespacedName, use string) string {
	return fmt.Sprintf("kubectl label %s %s --namespace %s %s=%s", kind, name.Name, name.Namespace, v1alpha1.LabelUse, use)
}

// maxMessage is what an event can hold.
const maxMessage = 1024

// SetCondition sets a condition, which is true without a fault. It returns the
// condition if that is false for a new reason.
func SetCondition(conditions *[]metav1.Condition, good metav1.Condition, fault *Fault, now time.Time) *metav1.Condition {
	c := good
	c.Status, c.LastTransitionTime = metav1.ConditionTrue, metav1.NewTime(now.Truncate(time.Second))
	if fault != nil {
		c.Status, c.Reason, c.Message = metav1.ConditionFalse, fault.Reason, fault.Message
	}
	if len(c.Message) > maxMessage {
		c.Message = strings.ToValidUTF8(c.Message[:maxMessage/2]+" … "+c.Message[len(c.Message)-maxMessage/2+8:], "")
	}
	old := meta.FindStatusCondition(*conditions, c.Type)
	changed := fault != nil && (old == nil || old.Reason != c.Reason)
	meta.SetStatusCondition(conditions, c)
	if changed {
		return &c
	}
	return nil
}
