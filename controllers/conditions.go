package controllers

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"sigs.k8s.io/controller-runtime/pkg/reconcile"

	"github.com/sdjwt-operator/sdjwt-operator/api/v1alpha1"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer"
	"github.com/sdjwt-operator/sdjwt-operator/internal/issuer/brake"
)

// triage parts an error into what to report and what to retry. An [issuer.Fault] waits for a
// person or a watch event, so it goes into a condition and is not retried. Any other error is.
func triage(err error) (*issuer.Fault, error) {
	if o, ok := errors.AsType[*issuer.Fault](err); ok || err == nil {
		return o, nil
	}
	if errors.Is(err, brake.ErrContested) {
		return issuer.Faultf(v1alpha1.ReasonContested, "%v", err), err
	}
	return issuer.Faultf(v1alpha1.ReasonWriteFailed, "%v; this is retried", err), err
}

// retry is the result of a reconcile that ended with err. A write that the brake holds
// back is tried again as soon as it may be.
func retry(err error) (reconcile.Result, error) {
	if held, ok := errors.AsType[*brake.Error](err); ok {
		return reconcile.Result{RequeueAfter: held.Wait}, nil
	}
	return reconcile.Result{}, err
}

func labelHint(kind string, name types.NamespacedName, use string) string {
	return fmt.Sprintf("kubectl label %s %s --namespace %s %s=%s", kind, name.Name, name.Namespace, v1alpha1.LabelUse, use)
}

// maxMessage is what an event can hold.
const maxMessage = 1024

// report sets a condition, which is true without an obstacle. It returns the
// condition if that is false for a new reason.
func report(conditions *[]metav1.Condition, good metav1.Condition, o *issuer.Fault, now time.Time) *metav1.Condition {
	c := good
	c.Status, c.LastTransitionTime = metav1.ConditionTrue, metav1.NewTime(now.Truncate(time.Second))
	if o != nil {
		c.Status, c.Reason, c.Message = metav1.ConditionFalse, o.Reason, o.Message
	}
	if len(c.Message) > maxMessage {
		c.Message = strings.ToValidUTF8(c.Message[:maxMessage/2]+" … "+c.Message[len(c.Message)-maxMessage/2+8:], "")
	}
	old := meta.FindStatusCondition(*conditions, c.Type)
	changed := o != nil && (old == nil || old.Reason != c.Reason)
	if meta.SetStatusCondition(conditions, c); changed {
		return &c
	}
	return nil
}

func timeOrNil(t time.Time) *metav1.Time {
	if t.IsZero() {
		return nil
	}
	return new(metav1.NewTime(t))
}
